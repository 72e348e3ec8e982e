package delivery

import (
	"math"
	"time"
)

const (
	// An event takes one slot of the window, and another for each slotBytes of its
	// body. So large events do not flood a link that was measured with small ones.
	slotBytes = 1024

	// After a failure the window grows by one slot for this many deliveries. So about
	// one request in nine is spent on finding that the receiver can take no more.
	deliveriesPerSlot = 8
)

// window is a congestion window, as in TCP: slow start, then additive increase and
// multiplicative decrease. Its size is the lesser of ramp and limit.
type window struct {
	ramp     int     // slow start: it doubles each round trip, up to twice what is in use
	limit    float64 // what the receiver was found to bear; infinite until the first failure
	halvedAt time.Time

	maxRequests int
	requests    int // in flight
	slots       int // that those take
}

func newWindow(maxRequests int) window {
	return window{ramp: 1, limit: math.Inf(1), maxRequests: maxRequests}
}

func slotsFor(bytes int) int { return 1 + bytes/slotBytes }

func (w *window) size() int { return int(min(float64(w.ramp), w.limit)) }

// fits says whether a request of this size may start. One alone always may.
func (w *window) fits(bytes int) bool {
	if w.requests == 0 {
		return true
	}
	return w.requests < w.maxRequests && w.slots+slotsFor(bytes) <= w.size()
}

func (w *window) acquire(bytes int) {
	w.requests++
	w.slots += slotsFor(bytes)
}

func (w *window) release(bytes int) {
	w.requests--
	w.slots -= slotsFor(bytes)
}

// widen counts a prompt delivery. Call it before release.
func (w *window) widen(bytes int) {
	w.ramp = min(w.ramp+slotsFor(bytes), 2*w.slots)
	w.limit += 1.0 / deliveriesPerSlot
}

// halve shrinks the window, once for each round trip: a request that began before
// the last halving says nothing about the new size.
func (w *window) halve(began, now time.Time) {
	if began.Before(w.halvedAt) {
		return
	}
	w.halvedAt = now
	w.limit = float64(max(1, w.size()/2))
}
