package db

import (
	"errors"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/google/uuid"
)

func TestThoseWhoFloodLeaveRoomForTheRest(t *testing.T) {
	p := NewFairLimiter(120)
	var got []int
	for client := range int64(3) {
		n := 0
		for p.Acquire(client) {
			n++
		}
		got = append(got, n)
	}
	if !slices.Equal(got, []int{60, 30, 15}) || !p.Acquire(3) {
		t.Errorf("three floods took %v places of 120", got)
	}
	p.Release(0)
	if p.Acquire(0) || !p.Acquire(3) || p.InUse() != 106 {
		t.Error("a place that came free did not go to the one who holds fewer")
	}
}

func TestIDsRiseEvenIfTimeDoesNot(t *testing.T) {
	var ids IDs
	const (
		at1000ms = "00000000-03e8"
		at1003ms = "00000000-03eb"
	)
	last := at1000ms
	for i := range 10_000 {
		id := ids.Next(Time(1000 - i%2))
		if id <= last || id >= at1003ms || uuid.MustParse(id).Version() != 7 {
			t.Fatalf("%s follows %s", id, last)
		}
		last = id
	}
}

func TestClientsTakeTurnsAndEachKeepsItsOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue[string]
		for _, work := range strings.Fields("a1 a2 a3 a4 b1 b2 c1 a5") {
			go func() { _ = q.DoFor(int64(work[0]), work) }()
			synctest.Wait()
		}
		var got []string
		q.AddWorker(func(j *Job[string]) { got = append(got, j.Work); j.Finish(nil) })
		q.Close()
		if want := "a1 a2 b1 c1 a3 b2 a4 a5"; strings.Join(got, " ") != want {
			t.Errorf("got %v, want %s", got, want)
		}
	})
}

func TestOnlyAJobThatNoWorkerHasTakenTimesOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := Queue[int]{Timeout: 3 * time.Second}
		q.AddWorker(func(j *Job[int]) { time.Sleep(2 * time.Second); j.Finish(nil) })
		results := make([]error, 3)
		for i := range results {
			synctest.Wait()
			go func() { results[i] = q.Do(i) }()
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if results[0] != nil || results[1] != nil || !errors.Is(results[2], ErrUnavailable) || q.Waiting() != 0 {
			t.Errorf("got %v", results)
		}
	})
}

func TestAFinishedJobIsNotKeptInMemoryUntilItsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// Go removes stopped timers only when they are many beside those that run,
		// and a server has one running for each connection.
		for range 100 {
			defer time.AfterFunc(time.Second, func() {}).Stop()
		}
		q := Queue[*[1024]byte]{Timeout: time.Hour}
		work := new([1024]byte)
		watched := weak.Make(work)
		go func(work *[1024]byte) { _ = q.Do(work) }(work)
		synctest.Wait()
		for range 100 {
			defer time.AfterFunc(2*time.Hour, func() {}).Stop()
		}
		q.AddWorker(func(j *Job[*[1024]byte]) { j.Finish(nil) })
		synctest.Wait()
		runtime.GC()
		if watched.Value() != nil {
			t.Error("the job's work is still reachable")
		}
	})
}
