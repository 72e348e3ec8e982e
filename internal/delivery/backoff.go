package delivery

import (
	"math"
	"math/rand/v2"
	"time"
)

const (
	// A backoff grows by half rather than doubles. A receiver that fails half its
	// requests often fails ten in a row, and that must not cost a minute.
	backoffGrowth = 1.5

	minBackoff = 20 * time.Millisecond
	maxBackoff = time.Minute

	// A delivery divides the delay by this, which undoes four failures. If it reset
	// the delay, a slow rate limit would cost twenty requests for each event.
	backoffRelief = 5

	// An event's own backoff grows slower still, or the unluckiest event of a backlog
	// would arrive long after the rest.
	eventBackoffGrowth = 1.3

	minEventBackoff = 200 * time.Millisecond
	maxEventBackoff = 10 * time.Minute
)

// backoff is an exponential backoff with jitter, shared by many requests.
type backoff struct {
	delay       time.Duration
	until       time.Time // no request starts before this
	lastFailure time.Time
}

// fail lengthens the delay and starts a wait. Requests that were in flight
// together count as one failure.
func (b *backoff) fail(began, now time.Time, random *rand.Rand) {
	if began.Before(b.lastFailure) {
		return
	}
	b.lastFailure = now
	grown := time.Duration(float64(b.delay) * backoffGrowth)
	b.delay = min(max(grown, minBackoff), maxBackoff)
	jitter := time.Duration(random.Int64N(int64(b.delay / 8)))
	b.until = began.Add(b.delay - jitter)
}

// succeed ends the wait and shortens the delay.
func (b *backoff) succeed() {
	b.until = time.Time{}
	b.delay /= backoffRelief
}

// active says whether there have been more failures lately than a stray few.
func (b *backoff) active() bool {
	return b.delay > backoffRelief*minBackoff
}

// eventBackoff is how long an event waits after it has been overtaken n times.
func eventBackoff(n int) time.Duration {
	wait := float64(minEventBackoff) * math.Pow(eventBackoffGrowth, float64(n))
	return time.Duration(min(wait, float64(maxEventBackoff)))
}
