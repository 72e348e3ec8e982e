package delivery

import (
	"cmp"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"
)

const (
	maxInFlight = 32
	maxRetrying = 16 // of those, so that events that hang leave room for the rest
	maxHeld     = 1000

	// The schedule looks at a window of the backlog, and the rest stays on disk.
	// The window is small while all is well. It widens when nothing gets through,
	// to see past as many bad events as may be held.
	usualReady   = 2 * maxInFlight
	maxLines     = 2 * maxHeld
	maxBodyBytes = 4 << 20 // kept in memory; other bodies are read again when due
)

// pending is an event that has been read and not yet delivered.
type pending struct {
	seq  int64
	id   string
	body []byte // may be nil
}

// line is one object's pending events, oldest first. Only the first is ever
// tried. A line is short, since an object reaches each status once.
type line struct {
	object string
	events []pending
	trial
}

// trial is how the first event of a line has fared.
type trial struct {
	failure    string // empty until it has failed
	held       bool
	deliveries int64 // the schedule's count; any more show that the receiver was up
	firstTry   time.Time
	lastTry    time.Time
	due        time.Time
	notBefore  time.Time // from Retry-After
}

func (l *line) seq() int64 { return l.events[0].seq }

// schedule decides which event to try next. It does no I/O and reads no clock.
//
// A failure may be the event's fault or the receiver's, and only other events can
// tell which. So when too many fail in a row, the schedule sends one probe at a
// time, and picks events that it has not tried. If one gets through, the receiver
// is up, and those that still fail are held.
type schedule struct {
	random *rand.Rand

	// Every line is ready, resting or in flight.
	lines   map[string]*line // by object
	ready   []*line          // never failed; by seq
	resting []*line          // failed; by due

	inFlight, retrying int
	failing, held      int // lines
	bodyBytes          int

	reached                           int64 // the highest seq that has had an outcome
	highestDelivered, latestDelivered int64
	deliveries                        int64

	streak streak
	probe  *line // in flight
	probes int

	// A Retry-After stops everything, unless it proves to be about one event.
	pausedUntil time.Time
	pausedBy    int64 // that event's seq; 0 for a rate limit, which never is
}

func newSchedule(position int64, random *rand.Rand) *schedule {
	return &schedule{random: random, lines: map[string]*line{}, reached: position}
}

// add takes events in the order of their seq. One that failed under an earlier
// sender comes with what is known of that.
func (s *schedule) add(object string, e pending, past trial) {
	l, known := s.lines[object]
	if known && l.failure != "" || s.bodyBytes+len(e.body) > maxBodyBytes {
		e.body = nil
	}
	s.bodyBytes += len(e.body)
	if known {
		l.events = append(l.events, e)
		return
	}
	l = &line{object, []pending{e}, past}
	s.lines[object] = l
	s.count(l, 1)
	s.enqueue(l)
}

func (s *schedule) count(l *line, n int) {
	if l.failure != "" {
		s.failing += n
	}
	if l.held {
		s.held += n
	}
}

func bySeq(a, b *line) int { return cmp.Compare(a.seq(), b.seq()) }
func byDue(a, b *line) int { return cmp.Or(a.due.Compare(b.due), bySeq(a, b)) }

func (s *schedule) enqueue(l *line) {
	queue, order := &s.ready, bySeq
	if l.failure != "" {
		queue, order = &s.resting, byDue
	}
	i, _ := slices.BinarySearchFunc(*queue, l, order)
	*queue = slices.Insert(*queue, i, l)
}

func (s *schedule) wantsEvents() bool {
	return len(s.lines) < maxLines && (len(s.ready) < usualReady || s.streak.barsNewEvents(0))
}

// full says that an event has failed for which there is no room among the held.
func (s *schedule) full() bool { return s.held >= maxHeld && s.failing > maxHeld }

// next returns a line whose first event is to be tried now, or nil. The line is
// in flight until it is given to settle or putBack.
func (s *schedule) next(now time.Time) *line {
	allowance := s.streak.allowance(now)
	switch {
	case s.inFlight == maxInFlight || now.Before(s.pausedUntil):
		return nil
	case len(s.resting) > 0 && !now.Before(s.resting[0].due) &&
		s.retrying < maxRetrying && s.streak.misses+s.retrying < allowance:
		return s.take(&s.resting, 0, now)
	case len(s.ready) > 0 && !s.full() && !s.streak.barsNewEvents(s.inFlight):
		return s.take(&s.ready, 0, now)
	case s.streak.misses >= allowance && s.probe == nil && !now.Before(s.streak.probeAt):
		s.probe = s.takeProbe(now)
		return s.probe
	}
	return nil
}

// takeProbe picks the event that is likeliest to get through.
func (s *schedule) takeProbe(now time.Time) *line {
	s.probes++
	// Held events are the least likely, but a receiver that answers may have been mended.
	heldsTurn := s.held > 0 && s.streak.refused && s.probes%4 == 0
	if last := len(s.ready) - 1; last >= 0 && !s.full() && !heldsTurn {
		if s.ready[last].seq() > s.reached { // the furthest from those that failed
			return s.take(&s.ready, last, now)
		}
		return s.take(&s.ready, s.random.IntN(last+1), now)
	}
	best := -1
	for i, l := range s.resting {
		switch {
		case now.Before(l.notBefore):
		case best < 0,
			l.held != s.resting[best].held && l.held == (heldsTurn || s.full()),
			l.held == s.resting[best].held && l.lastTry.Before(s.resting[best].lastTry):
			best = i
		}
	}
	if best < 0 {
		return nil
	}
	return s.take(&s.resting, best, now)
}

func (s *schedule) take(queue *[]*line, i int, now time.Time) *line {
	l := (*queue)[i]
	*queue = slices.Delete(*queue, i, i+1)
	if s.inFlight++; l.failure != "" {
		s.retrying++
	}
	if l.lastTry = now; l.firstTry.IsZero() {
		l.firstTry, l.deliveries = now, s.deliveries
	}
	return l
}

func (s *schedule) land(l *line) {
	if s.inFlight--; l.failure != "" {
		s.retrying--
	}
	if s.probe == l {
		s.probe = nil
	}
}

// putBack returns a line that was not tried after all.
func (s *schedule) putBack(l *line) {
	s.land(l)
	s.enqueue(l)
}

// settle takes the outcome of a line's attempt.
func (s *schedule) settle(l *line, o outcome, now time.Time) {
	wasProbe := s.probe == l
	s.land(l)
	s.reached = max(s.reached, l.seq())
	s.count(l, -1)
	if o.failure == "" {
		s.succeed(l, now)
	} else {
		s.fail(l, o, wasProbe, now)
	}
	if len(l.events) == 0 {
		delete(s.lines, l.object)
		return
	}
	s.count(l, 1)
	s.enqueue(l)
}

func (s *schedule) succeed(l *line, now time.Time) {
	if s.pausedBy != 0 && l.seq() > s.pausedBy {
		s.pausedUntil, s.pausedBy = time.Time{}, 0
	}
	if s.streak.misses > 0 && s.failing > s.held {
		// The receiver is up, so what failed for want of it need wait no longer.
		for _, r := range s.resting {
			if !r.held && r.due.After(now) && !r.notBefore.After(now) {
				r.due = now
			}
		}
		slices.SortFunc(s.resting, byDue)
	}
	s.streak = streak{since: now}
	s.highestDelivered, s.latestDelivered = max(s.highestDelivered, l.seq()), l.seq()
	s.deliveries++
	s.bodyBytes -= len(l.events[0].body)
	l.events, l.trial = slices.Delete(l.events, 0, 1), trial{}
}

func (s *schedule) fail(l *line, o outcome, wasProbe bool, now time.Time) {
	first := l.failure == ""
	v := s.judge(l, o, wasProbe)
	if v != plainlyBad {
		s.streak.note(s.random, l.lastTry, first, o.refused())
	}
	l.failure, l.held = o.failure, l.held || v != unproven
	// What got through during a first try may have been the last before an outage,
	// so it counts only if it came later in the feed.
	if !first || l.seq() > s.highestDelivered {
		l.deliveries = s.deliveries
	}
	l.notBefore = now.Add(o.retryAfter)
	l.due = now.Add(max(o.retryAfter, backOff(s.random, l.lastTry.Sub(l.firstTry))-now.Sub(l.lastTry)))
	if o.retryAfter > 0 && !l.held && l.notBefore.After(s.pausedUntil) {
		s.pausedUntil, s.pausedBy = l.notBefore, l.seq()
		if o.status == http.StatusTooManyRequests {
			s.pausedBy = 0
		}
	}
	for i := range l.events { // it may wait for days
		s.bodyBytes -= len(l.events[i].body)
		l.events[i].body = nil
	}
}
