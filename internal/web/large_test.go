package web

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/problem"
)

func withLength(size int) *http.Request {
	return httptest.NewRequest(http.MethodPost, "/", strings.NewReader(strings.Repeat("x", size)))
}

func chunked(size int) *http.Request {
	request := withLength(size)
	request.ContentLength = -1
	return request
}

func TestAChunkedBodyReachesTheHandlerWhole(t *testing.T) {
	for _, size := range []int{0, 1, largeBodyBytes, largeBodyBytes + 1, maxBodyBytes} {
		var body []byte
		handle := NewLargeBodies().Limit(func(c *Call) error {
			var err error
			body, err = c.ReadBytes(maxBodyBytes)
			return err
		})
		err := handle(NewCall(httptest.NewRecorder(), chunked(size), ""))
		if err != nil || len(body) != size {
			t.Errorf("%d of %d bytes were read: %v", len(body), size, err)
		}
	}
}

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
		send := func(clientID int64, request *http.Request) <-chan error {
			c := NewCall(httptest.NewRecorder(), request, "")
			c.Caller.ID = clientID
			result := make(chan error, 1)
			go func() { result <- handle(c) }()
			return result
		}

		for i := range maxLargeBodies / 2 {
			send(1, withLength(maxBodyBytes))
			if !hasStarted() {
				t.Fatalf("large request %d has to wait", i)
			}
		}
		send(1, withLength(largeBodyBytes+1))
		if hasStarted() {
			t.Fatal("one large request too many has started")
		}
		last := send(1, chunked(largeBodyBytes+1))
		if hasStarted() {
			t.Fatal("a large chunked request has started")
		}
		finish <- struct{}{}
		if !hasStarted() {
			t.Error("the end of a request has not started the next")
		}
		send(1, withLength(largeBodyBytes))
		if !hasStarted() {
			t.Error("the client's small request has to wait")
		}
		send(1, chunked(largeBodyBytes))
		if !hasStarted() {
			t.Error("the client's small chunked request has to wait")
		}
		send(2, withLength(maxBodyBytes))
		if !hasStarted() {
			t.Error("another client's large request has to wait")
		}

		start := time.Now()
		refusal, ok := errors.AsType[*problem.Problem](<-last)
		if !ok || refusal.Status != 503 || time.Since(start) != largeBodyTimeout {
			t.Errorf("after %s the last request got %v", time.Since(start), refusal)
		}
	})
}
