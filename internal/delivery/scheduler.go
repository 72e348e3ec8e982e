package delivery

import (
	"math/rand/v2"
	"time"

	"orderd/internal/delivery/webhook"
)

// scheduler decides which event to send, and when. It does no I/O and reads no
// clock. These are its rules:
//
//  1. Two queues take turns: first tries, oldest first, and retries, by when they
//     are due.
//  2. A congestion window limits what is in flight. Deliveries widen it, and a
//     failure or a slow answer halves it. See window.
//  3. Busy answers back off the whole destination, and failed retries back off the
//     retry queue. Any delivery ends both waits. See backoff. But a retry that is
//     slow to fail rests its queue for as long again, deliveries or not.
//  4. An event that fails has a backoff of its own. That grows only if another event
//     was delivered since its last try, so an outage is not held against it.
//  5. While backing off, each queue gives every other turn to its newest event, and
//     a turn that delivers is repeated. So a run of events that always fail cannot
//     hide the good ones behind it.
//
// Beyond these it obeys Retry-After. The queue keeps each object's events in order.
type scheduler struct {
	queue    *queue
	window   window
	evidence evidence

	destinationBackoff backoff
	retryBackoff       backoff
	jitter             *rand.Rand
	retriesRestUntil   time.Time
	pausedUntil        time.Time // by the Retry-After of a 429

	deliveries int
	turn       turn
}

// turn says which queue is next, and from which end each serves while backing off.
type turn struct {
	retry          bool
	oldestFirstTry bool
	oldestRetry    bool
}

// attempt is a request in flight.
type attempt struct {
	object  *object
	bytes   int
	began   time.Time
	timeout time.Duration
	turn    turn // that it was given
}

// slow says whether a request that ends now has come near its timeout.
func (a attempt) slow(now time.Time) bool { return now.Sub(a.began) > a.timeout/3 }

func newScheduler(q *queue, maxInFlight int) *scheduler {
	return &scheduler{
		queue:  q,
		window: newWindow(maxInFlight),
		jitter: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
}

// next returns the object whose turn it is. If there is none, it returns the time
// at which to ask again, which is zero if waiting alone will not help.
func (s *scheduler) next(now time.Time) (*object, time.Time) {
	opens := later(s.destinationBackoff.until, s.pausedUntil)
	if opens.After(now) {
		return nil, opens
	}
	first := s.nextFirstTry()
	retry, due := s.nextRetry(now)
	if first != nil && (retry == nil || !s.turn.retry) {
		return first, time.Time{}
	}
	return retry, due
}

func (s *scheduler) nextFirstTry() *object {
	untried := s.queue.untried
	if len(untried) == 0 {
		return nil
	}
	if s.backingOff() && !s.turn.oldestFirstTry {
		return untried[len(untried)-1]
	}
	return untried[0]
}

// nextRetry answers as next does, for the retry queue alone.
func (s *scheduler) nextRetry(now time.Time) (*object, time.Time) {
	retries := s.queue.retries
	if len(retries) == 0 {
		return nil, time.Time{}
	}
	opens := later(s.retryBackoff.until, s.retriesRestUntil)
	due := later(retries[0].due, opens)
	if due.After(now) {
		return nil, due
	}
	if s.backingOff() && !s.turn.oldestRetry {
		return s.queue.newestDueRetry(now), time.Time{}
	}
	return retries[0], time.Time{}
}

func (s *scheduler) backingOff() bool {
	return s.destinationBackoff.active() || s.retryBackoff.active()
}

// wantsEvents says whether to read more of the feed. A backlog mostly stays on
// disk, but while backing off the scheduler needs to see its newest event.
func (s *scheduler) wantsEvents() bool {
	if s.queue.full() {
		return false
	}
	return s.backingOff() || len(s.queue.untried) < webhook.MaxInFlight
}

// start records a request for the object that next returned.
func (s *scheduler) start(o *object, bytes int, timeout time.Duration, now time.Time) attempt {
	a := attempt{object: o, bytes: bytes, began: now, timeout: timeout, turn: s.turn}
	s.queue.remove(o)
	s.window.acquire(bytes)
	s.passTurn(o.tried)
	if o.tried && s.deliveries > o.deliveriesAtLastTry {
		o.overtaken++
	}
	o.deliveriesAtLastTry = s.deliveries
	return a
}

func (s *scheduler) passTurn(wasRetry bool) {
	if !s.backingOff() {
		// Toss a coin. Strict turns can fall into step with a rate limit, which then
		// fails every retry.
		s.turn = turn{retry: s.jitter.IntN(2) == 0}
		return
	}
	s.turn.retry = !wasRetry
	if wasRetry {
		s.turn.oldestRetry = !s.turn.oldestRetry
	} else {
		s.turn.oldestFirstTry = !s.turn.oldestFirstTry
	}
}

// finish records the outcome of a request.
func (s *scheduler) finish(a attempt, outcome webhook.Outcome, now time.Time) {
	delivered := outcome.Verdict == webhook.Delivered
	if delivered && !a.slow(now) {
		s.window.widen(a.bytes)
	} else {
		s.window.halve(a.began, now)
	}
	s.window.release(a.bytes)

	if delivered {
		s.delivered(a, now)
	} else {
		s.failed(a, outcome, now)
	}
}

func (s *scheduler) delivered(a attempt, now time.Time) {
	s.deliveries++
	if s.backingOff() {
		s.turn = a.turn
	}
	s.destinationBackoff.succeed()
	s.retryBackoff.succeed()
	s.evidence.noteDelivery(a, now)
	s.queue.advance(a.object)
}

func (s *scheduler) failed(a attempt, outcome webhook.Outcome, now time.Time) {
	o := a.object
	wasRetry := o.tried
	if outcome.Verdict == webhook.Busy {
		s.destinationBackoff.fail(a.began, now, s.jitter)
	}
	if wasRetry {
		s.retryBackoff.fail(a.began, now, s.jitter)
	}
	if wasRetry && a.slow(now) {
		// Otherwise one event that never gets an answer costs each of the others a timeout.
		s.retriesRestUntil = now.Add(now.Sub(a.began))
	}

	retryAfter := now.Add(outcome.RetryAfter)
	if outcome.StopsAll {
		s.pausedUntil = later(s.pausedUntil, retryAfter)
	}
	due := later(a.began.Add(eventBackoff(o.overtaken)), retryAfter)
	s.queue.retryAt(o, due, outcome, now)

	if wasRetry {
		s.evidence.noteFailedRetry(s.queue.retries)
	} else {
		s.evidence.endStreak()
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
