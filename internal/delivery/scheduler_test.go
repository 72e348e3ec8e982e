package delivery

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"orderd/internal/delivery/webhook"
)

// These tests hold the scheduler to the manual's bounds, against receivers drawn from
// ranges. With no I/O they afford many more receivers than TestSimulation does.

var draws = flag.Uint64("draws", 40, "how many receivers each test of the scheduler draws")

// model runs a scheduler in virtual time.
type model struct {
	*testing.T
	*rand.Rand
	scheduler *scheduler
	roundTrip time.Duration
	failure   webhook.Verdict

	// receive says whether the receiver accepts an event now, and how long it works on it.
	receive func(seq int64) (bool, time.Duration)

	now       time.Time
	added     int64 // events in the feed
	read      int64 // of those, by the scheduler
	inFlight  []flight
	requests  int
	delivered map[int64]bool
	everHeld  map[int64]bool
}

type flight struct {
	attempt  attempt
	accepted bool
	ends     time.Time
}

func forEachDraw(t *testing.T, test func(m *model)) {
	t.Parallel()
	for seed := range *draws {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			m := &model{
				T:         t,
				Rand:      rand.New(rand.NewPCG(seed, 0)),
				scheduler: newScheduler(newQueue(0), webhook.MaxInFlight),
				now:       time.Unix(1e9, 0),
				delivered: map[int64]bool{},
				everHeld:  map[int64]bool{},
			}
			m.scheduler.jitter = rand.New(rand.NewPCG(seed, 1))
			m.roundTrip = m.between(time.Millisecond, 150*time.Millisecond)
			m.failure = []webhook.Verdict{webhook.Busy, webhook.Refused}[seed%2]
			test(m)
		})
	}
}

// between draws a duration, with each order of magnitude as likely as another.
func (m *model) between(least, most time.Duration) time.Duration {
	return time.Duration(float64(least) * math.Pow(float64(most)/float64(least), m.Float64()))
}

// run sends until so many events are delivered in all, or the time is up. It says which.
func (m *model) run(goal int, limit time.Duration) bool {
	deadline := m.now.Add(limit)
	for len(m.delivered) < goal {
		next := m.dispatch()
		if len(m.inFlight) > 0 && (next.IsZero() || m.inFlight[0].ends.Before(next)) {
			next = m.inFlight[0].ends
		}
		if next.IsZero() || next.After(deadline) {
			m.now = deadline
			return false
		}
		m.now = next
		if len(m.inFlight) > 0 && m.inFlight[0].ends.Equal(next) {
			m.finishFirst()
		}
	}
	return true
}

func (m *model) wait(d time.Duration) { m.run(math.MaxInt, d) }

func (m *model) dispatch() time.Time {
	s := m.scheduler
	for m.read < m.added && s.wantsEvents() {
		m.read++
		s.queue.add(fmt.Sprint(m.read), pending{seq: m.read})
	}
	for s.window.fits(0) {
		o, wakeAt := s.next(m.now)
		if o == nil {
			return wakeAt
		}
		m.requests++
		accepted, work := m.receive(o.seq())
		a := s.start(o, 0, webhook.DefaultTimeout, m.now)
		if m.roundTrip+work > a.timeout {
			accepted = false
			work = a.timeout - m.roundTrip
		}
		m.inFlight = append(m.inFlight, flight{a, accepted, m.now.Add(m.roundTrip + work)})
		slices.SortStableFunc(m.inFlight, func(a, b flight) int { return a.ends.Compare(b.ends) })
	}
	return time.Time{}
}

func (m *model) finishFirst() {
	f := m.inFlight[0]
	m.inFlight = m.inFlight[1:]
	outcome := webhook.Outcome{Verdict: m.failure, Reason: "failed"}
	if o := f.attempt.object; f.accepted {
		outcome = webhook.Outcome{Verdict: webhook.Delivered}
		m.delivered[o.seq()] = true
		if o.held {
			m.everHeld[o.seq()] = true
		}
	}
	m.scheduler.finish(f.attempt, outcome, m.now)
}

// wantBacklog adds n events, which must arrive in time and in few requests.
func (m *model) wantBacklog(n int, limit time.Duration, requestsEach float64) {
	m.Helper()
	m.added += int64(n)
	if !m.run(n, limit) {
		m.Fatalf("%d of %d events arrived in %s", len(m.delivered), n, limit)
	}
	if float64(m.requests) > requestsEach*float64(n) {
		m.Errorf("%d events took %d requests", n, m.requests)
	}
	m.wantFewHeld()
}

func (m *model) wantFewHeld() {
	m.Helper()
	if 100*len(m.everHeld) >= len(m.delivered) {
		m.Errorf("%d of %d good events were listed as held", len(m.everHeld), len(m.delivered))
	}
}

func (m *model) held() int {
	n := 0
	for _, o := range m.scheduler.queue.objects {
		if o.held {
			n++
		}
	}
	return n
}

func TestAHealthyReceiverGetsAFullWindow(t *testing.T) {
	forEachDraw(t, func(m *model) {
		m.receive = func(int64) (bool, time.Duration) { return true, 0 }
		const slowStart = 5 // round trips
		m.wantBacklog(100*webhook.MaxInFlight, (100+slowStart)*m.roundTrip, 1)
	})
}

func TestAReceiverThatIsDownGetsARequestAMinuteAndIsFoundAgain(t *testing.T) {
	forEachDraw(t, func(m *model) {
		up := false
		m.receive = func(int64) (bool, time.Duration) { return up, 0 }
		m.added = 1 + m.Int64N(3000)
		m.wait(10 * time.Minute)
		before := m.requests
		m.wait(time.Hour)
		if n := m.requests - before; n < 55 || n > 70 {
			m.Errorf("%d requests in an hour", n)
		}
		up = true
		if !m.run(int(m.added), 3*time.Minute) {
			m.Fatalf("%d of %d events arrived", len(m.delivered), m.added)
		}
		m.wantFewHeld()
	})
}

func TestABacklogPassesAReceiverThatFailsAtRandom(t *testing.T) {
	forEachDraw(t, func(m *model) {
		rate := min(0.5, 0.7*m.Float64())
		m.receive = func(int64) (bool, time.Duration) { return m.Float64() >= rate, 0 }
		m.added = 1000
		if !m.run(950, 10*time.Minute) {
			m.Fatalf("at a failure rate of %.2f, %d events arrived", rate, len(m.delivered))
		}
		m.run(1000, time.Hour)
		m.wantFewHeld()
	})
}

func TestAReceiverWithFewWorkersIsKeptBusyAndNotFlooded(t *testing.T) {
	forEachDraw(t, func(m *model) {
		work := m.between(10*time.Millisecond, 12*time.Second)
		turnsAway := m.IntN(2) == 0
		freeAt := make([]time.Time, 1+m.IntN(4))
		m.Logf("%d workers of %s; turns away: %v; round trip %s", len(freeAt), work, turnsAway, m.roundTrip)
		m.receive = func(int64) (bool, time.Duration) {
			slices.SortFunc(freeAt, time.Time.Compare)
			if turnsAway && freeAt[0].After(m.now) {
				return false, 0
			}
			freeAt[0] = later(freeAt[0], m.now).Add(work)
			return true, freeAt[0].Sub(m.now)
		}
		m.wantBacklog(120, 120*(work+m.roundTrip)*3/2, 1.25)
	})
}

func TestABacklogKeepsUpWithARateLimit(t *testing.T) {
	forEachDraw(t, func(m *model) {
		interval := m.between(max(m.roundTrip, 20*time.Millisecond), time.Minute)
		burst := 1 + m.IntN(1+m.IntN(20))
		refill := 1 // a token bucket
		if m.IntN(2) == 0 {
			refill = burst // a quota for each period
		}
		m.Logf("one each %s, %d at once, refilled by %d; round trip %s", interval, burst, refill, m.roundTrip)
		period := interval * time.Duration(refill)
		tokens := burst
		refilledAt := m.now
		m.receive = func(int64) (bool, time.Duration) {
			periods := m.now.Sub(refilledAt) / period
			refilledAt = refilledAt.Add(periods * period)
			tokens = min(burst, tokens+int(periods)*refill)
			if tokens == 0 {
				return false, 0
			}
			tokens--
			return true, 0
		}
		m.wantBacklog(120, 2*120*interval, 8)
	})
}

func TestNewEventsPassThoseThatAlwaysFailAndTheyAreHeld(t *testing.T) {
	forEachDraw(t, func(m *model) {
		bad := int(m.between(1, 1000))
		m.Logf("%d events always fail", bad)
		m.receive = func(seq int64) (bool, time.Duration) { return seq > int64(bad), 0 }
		m.added = int64(bad)
		m.wait(m.between(time.Millisecond, time.Hour))
		for round := 0; round < 10 || m.held() < bad; round++ {
			if round > 10+bad/10 {
				m.Fatalf("after %d deliveries, %d are held", len(m.delivered), m.held())
			}
			m.added += 1 + m.Int64N(50)
			good := int(m.added) - bad
			if !m.run(good, 5*time.Minute) {
				m.Fatalf("%d of %d good events have arrived", len(m.delivered), good)
			}
			m.wait(m.between(time.Second, time.Minute))
		}
		m.wantFewHeld()
	})
}

func TestAnEventThatFailedOnceDoesNotWaitBehindThoseThatAlwaysFail(t *testing.T) {
	forEachDraw(t, func(m *model) {
		bad := int64(m.between(1, 1000))
		tries := 0
		m.receive = func(seq int64) (bool, time.Duration) {
			if seq > bad {
				tries++
			}
			return seq > bad && tries > 1, 0
		}
		m.added = bad
		m.wait(m.between(time.Minute, time.Hour))
		m.added++
		if !m.run(1, 10*time.Minute) {
			m.Fatalf("behind %d events it was tried %d times", bad, tries)
		}
	})
}

func TestEventsThatAlwaysFailCostFewRequestsForEachGoodOne(t *testing.T) {
	forEachDraw(t, func(m *model) {
		const bad = 900
		m.receive = func(seq int64) (bool, time.Duration) { return seq > bad, 0 }
		m.added = bad
		m.wait(time.Hour)
		before := m.requests
		m.added += 2
		m.wait(10 * time.Minute)
		if n := m.requests - before; n > 30 || len(m.delivered) != 2 {
			m.Errorf("%d requests for %d deliveries", n, len(m.delivered))
		}
	})
}

func TestAtAFlakyReceiverAnEventThatAlwaysFailsBacksOffToTenMinutesAndIsHeld(t *testing.T) {
	forEachDraw(t, func(m *model) {
		var tries []time.Time
		m.receive = func(seq int64) (bool, time.Duration) {
			if seq == 1 {
				tries = append(tries, m.now)
			}
			return seq > 1 && m.Float64() > 0.3, 0
		}
		for range 3 * 360 {
			m.added++
			m.wait(10 * time.Second)
		}
		gap := tries[len(tries)-1].Sub(tries[len(tries)-2])
		if gap < 10*time.Minute || gap > 11*time.Minute || !m.scheduler.queue.objects["1"].held {
			m.Errorf("it is tried every %s, and %d are held", gap, m.held())
		}
		m.wantFewHeld()
	})
}

func TestEventsThatGetNoAnswerLeaveHalfTheTimeToTheOthers(t *testing.T) {
	forEachDraw(t, func(m *model) {
		const good = 200
		bad := 1 + m.Int64N(10)
		m.receive = func(seq int64) (bool, time.Duration) {
			if seq <= bad {
				return false, time.Hour
			}
			return true, 0
		}
		m.added = bad
		m.wait(m.between(time.Second, time.Hour))
		m.added += good
		if !m.run(good, 5*time.Minute+2*good*m.roundTrip) {
			m.Fatalf("behind %d events, %d of %d arrived", bad, len(m.delivered), good)
		}
	})
}
