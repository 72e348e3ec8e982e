package delivery

import (
	"math/rand/v2"
	"time"
)

const (
	shortestWait = 200 * time.Millisecond
	longestWait  = time.Minute

	// When failures begin, a full round of requests may fail before the sender
	// slows down, since a few bad events are no outage. Once failures have lasted,
	// only a few may: enough that a new event need not wait behind a lone bad one.
	earlyAllowance = maxInFlight
	lateAllowance  = 3
	earlyPeriod    = 10 * time.Second
)

// backOff is the wait after failures that have lasted so long. It is about as
// long again, so a receiver that was away for N seconds is found within N more.
func backOff(random *rand.Rand, lasted time.Duration) time.Duration {
	jitter := random.Float64()
	wait := float64(max(lasted, shortestWait)) * (1 - 0.3*jitter)
	return time.Duration(min(wait, float64(longestWait)*(1-0.05*jitter)))
}

// streak is the failures since the last delivery.
type streak struct {
	misses  int       // all of them
	strikes int       // those that were an event's first, and so say most about the receiver
	late    int       // the strikes that began after the early period
	since   time.Time // when they began, or else the last delivery
	refused bool      // the latest was a refusal
	probeAt time.Time // when one request may go, though the allowance is used up
}

func (s *streak) allowance(now time.Time) int {
	if s.misses > 0 && now.Sub(s.since) > earlyPeriod {
		return lateAllowance
	}
	return earlyAllowance
}

// barsNewEvents says whether an event that was never tried must wait to be a probe.
func (s *streak) barsNewEvents(inFlight int) bool {
	return s.strikes+inFlight >= earlyAllowance || s.late >= lateAllowance
}

// note adds the failure of an attempt that began at start.
func (s *streak) note(random *rand.Rand, start time.Time, first, refused bool) {
	// Held events may have been failing for days before an outage begins.
	if (s.misses == 0 || first && s.strikes == 0) && start.After(s.since) {
		s.since = start
	}
	if s.misses++; first {
		if s.strikes++; start.Sub(s.since) > earlyPeriod {
			s.late++
		}
	}
	s.refused = refused
	s.probeAt = start.Add(backOff(random, start.Sub(s.since)))
}
