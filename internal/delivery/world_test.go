package delivery

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// world runs a schedule against a receiver, in simulated time.
type world struct {
	t *testing.T
	*schedule
	elapsed time.Duration
	answer  func(seq int64) outcome
	takes   func(seq int64) time.Duration

	objects   []string // of each event, by seq - 1
	read      int
	flying    []flight
	requests  []request
	delivered map[int64]time.Duration
	mostHeld  int
	mostAloft int
}

type flight struct {
	line *line
	outcome
	lands time.Duration
}

type request struct {
	seq int64
	at  time.Duration
}

var accepted = outcome{status: 200}

func failure(status int) outcome { return outcome{status: status, failure: fmt.Sprint(status)} }

func newWorld(t *testing.T, answer func(seq int64) outcome) *world {
	return &world{
		t: t, schedule: newSchedule(0, rand.New(rand.NewPCG(1, 2))), answer: answer, delivered: map[int64]time.Duration{},
		takes: func(int64) time.Duration { return 100 * time.Millisecond },
	}
}

// refusing answers status to the events from first to last, and accepts the rest.
func refusing(status int, first, last int64) func(int64) outcome {
	return func(seq int64) outcome {
		if seq >= first && seq <= last {
			return failure(status)
		}
		return accepted
	}
}

func always(o outcome) func(int64) outcome { return func(int64) outcome { return o } }

// create adds n events, each of a new object.
func (w *world) create(n int) {
	for range n {
		w.objects = append(w.objects, fmt.Sprint(len(w.objects)+1))
	}
}

// run lets time pass, and returns the number of requests in it.
func (w *world) run(d time.Duration) int {
	const step = 50 * time.Millisecond
	before := len(w.requests)
	for end := w.elapsed + d; w.elapsed < end; w.elapsed += step {
		now := time.Unix(1e9, 0).Add(w.elapsed)
		w.flying = slices.DeleteFunc(w.flying, func(f flight) bool {
			if f.lands > w.elapsed {
				return false
			}
			if f.failure == "" {
				w.delivered[f.line.seq()] = w.elapsed
			}
			w.settle(f.line, f.outcome, now)
			return true
		})
		for ; w.read < len(w.objects) && w.wantsEvents(); w.read++ {
			w.add(w.objects[w.read], pending{seq: int64(w.read + 1), body: largeBody}, trial{})
		}
		for l := w.next(now); l != nil; l = w.next(now) {
			w.requests = append(w.requests, request{l.seq(), w.elapsed})
			w.flying = append(w.flying, flight{l, w.answer(l.seq()), w.elapsed + w.takes(l.seq())})
		}
		w.mostHeld, w.mostAloft = max(w.mostHeld, w.held), max(w.mostAloft, len(w.flying))
		if w.mostAloft > 32 || w.mostHeld > 1000 || len(w.lines) > maxLines || w.bodyBytes > maxBodyBytes {
			w.t.Fatalf("%d requests, %d held, %d lines, %d bytes", w.mostAloft, w.mostHeld, len(w.lines), w.bodyBytes)
		}
	}
	return len(w.requests) - before
}

var largeBody = make([]byte, 64<<10)

func (w *world) want(delivered, held int) {
	w.t.Helper()
	if len(w.delivered) != delivered || w.held != held {
		w.t.Fatalf("after %s: %d delivered and %d held, want %d and %d", w.elapsed, len(w.delivered), w.held, delivered, held)
	}
}
