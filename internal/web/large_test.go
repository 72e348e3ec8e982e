package web

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/problem"
)

func TestAFloodOfLargeBodiesWaitsAndHoldsUpNobodyElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		finish := make(chan struct{})
		defer close(finish)
		started := make(chan struct{}, 1)
		handle := NewLargeBodies().Limit(func(*Call) error {
			started <- struct{}{}
			<-finish
			return nil
		})
		hasStarted := func() bool {
			synctest.Wait()
			select {
			case <-started:
				return true
			default:
				return false
			}
		}
		send := func(clientID, length int64) <-chan error {
			c := NewCall(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil), "")
			c.Caller.ID = clientID
			c.Request.ContentLength = length
			result := make(chan error, 1)
			go func() { result <- handle(c) }()
			return result
		}

		for i := range maxLargeBodies / 2 {
			send(1, maxBodyBytes)
			if !hasStarted() {
				t.Fatalf("large request %d has to wait", i)
			}
		}
		send(1, largeBodyBytes+1)
		if hasStarted() {
			t.Fatal("one large request too many has started")
		}
		chunked := send(1, -1)
		if hasStarted() {
			t.Fatal("a request of unknown length has started")
		}
		finish <- struct{}{}
		if !hasStarted() {
			t.Error("the end of a request has not started the next")
		}
		send(1, largeBodyBytes)
		if !hasStarted() {
			t.Error("the client's small request has to wait")
		}
		send(2, maxBodyBytes)
		if !hasStarted() {
			t.Error("another client's large request has to wait")
		}

		start := time.Now()
		refusal, ok := errors.AsType[*problem.Problem](<-chunked)
		if !ok || refusal.Status != 503 || time.Since(start) != largeBodyTimeout {
			t.Errorf("after %s the last request got %v", time.Since(start), refusal)
		}
	})
}
