package delivery

import (
	"cmp"
	"slices"
	"time"

	"orderd/internal/delivery/webhook"
)

const (
	maxRefused = 1000 // objects; with one more, only those are tried
	maxLines   = 2000 // in memory, give or take a page; the rest of a backlog stays on disk

	shortestRest = 200 * time.Millisecond

	// So often must a busy event be overtaken before it is listed as held. Bad luck
	// under a rate limit must not be enough.
	heldIfBusy = 10
)

// pending is an event that has been read and not yet delivered.
type pending struct {
	seq  int64
	id   string
	body []byte // nil if it must be read again
}

// line is one object's pending events, oldest first. Only the first is ever
// tried (rule 2). A line is short, since an object reaches each status once.
type line struct {
	object string
	events []pending
	trial
}

// trial is how the first event of a line has fared.
type trial struct {
	failed, refused bool // ever
	reason          string
	rest            time.Duration
	failedAt, due   time.Time
	behind          int64 // the newest event when it failed
	deliveries      int64 // the queue's count at its last try

	overtaken int  // the retries before which another got through
	held      bool // a label for the list, which decides nothing
}

func (l *line) seq() int64 { return l.events[0].seq }

// queue decides which event to try next. It does no I/O and reads no clock.
type queue struct {
	// Every line is untried, resting or in flight.
	lines   map[string]*line // by object
	untried []*line          // by seq
	resting []*line          // by due

	newest     int64 // the highest seq in the feed
	reached    int64 // the highest that has had an outcome
	deliveries int64
	suspects   int  // lines that were refused, or are in flight and so may be
	retried    bool // the last request was a retry

	// While nothing gets through, refused events share one rest. Those that were never
	// overtaken may only have met an outage, so they get every other turn.
	sharedRest        time.Duration
	sharedDue         time.Time
	overtakenWentLast bool
}

// add takes events in the order of their seq.
func (q *queue) add(object string, e pending, past trial) {
	l, known := q.lines[object]
	if !known {
		l = &line{object, []pending{e}, past}
		q.lines[object] = l
		q.enqueue(l)
		return
	} else if l.failed {
		e.body = nil // it may wait for days
	}
	l.events = append(l.events, e)
}

func (q *queue) wantsEvents() bool {
	return len(q.untried) < webhook.MaxInFlight && len(q.lines) < maxLines
}

// next returns the line whose turn it is. Failing that, it says when one is due,
// or else returns never.
func (q *queue) next(now, never time.Time) (_ *line, due time.Time) {
	retry, due := q.nextRetry(now, never)
	if len(q.untried) == 0 || q.tooManyRefused() {
		return retry, due
	}
	// Rule 3: a failed event is behind all that was waiting, and takes turns with newer ones.
	if first := q.untried[0]; retry == nil || first.seq() <= retry.behind || q.retried {
		return first, due
	}
	return retry, due
}

func (q *queue) nextRetry(now, never time.Time) (retry *line, due time.Time) {
	due = never
	for _, l := range q.resting {
		at := l.due
		if q.waitsWithTheRefused(l) {
			at = later(at, q.sharedDue)
		}
		switch {
		case l.due.After(due):
			return retry, due
		case q.tooManyRefused() && !l.refused:
		case at.After(now):
			due = slices.MinFunc([]time.Time{due, at}, time.Time.Compare)
		case !q.waitsWithTheRefused(l) || (l.overtaken > 0) != q.overtakenWentLast:
			return l, due
		case retry == nil:
			retry = l // unless one of the other kind waits too
		}
	}
	return retry, due
}

// Rule 5.
func (q *queue) waitsWithTheRefused(l *line) bool { return l.refused && l.deliveries == q.deliveries }

// Rule 6.
func (q *queue) tooManyRefused() bool { return q.suspects > maxRefused }

// take puts in flight the line that next gave, until it is settled.
func (q *queue) take(l *line, now time.Time) {
	list := q.listOf(l)
	i := slices.Index(*list, l)
	*list, q.retried = slices.Delete(*list, i, i+1), l.failed
	switch {
	case !l.refused:
		q.suspects++
	case q.waitsWithTheRefused(l):
		q.sharedRest = doubled(q.sharedRest, shortestRest)
		q.sharedDue, q.overtakenWentLast = now.Add(q.sharedRest), l.overtaken > 0
	}
	if l.failed && l.deliveries < q.deliveries {
		l.overtaken++
	}
	l.deliveries = q.deliveries
}

// settle takes the outcome of an attempt that began at some time.
func (q *queue) settle(l *line, o webhook.Outcome, began, now time.Time) {
	q.reached = max(q.reached, l.seq())
	if o.Verdict == webhook.Delivered {
		q.deliveries, q.sharedRest, q.sharedDue = q.deliveries+1, 0, now
		l.events, l.trial = slices.Delete(l.events, 0, 1), trial{}
	} else {
		l.held = l.held || l.overtaken >= heldIfBusy || l.refused && o.Verdict == webhook.Refused && l.overtaken > 0
		l.failed, l.failedAt, l.refused, l.reason, l.behind = true, now, l.refused || o.Verdict == webhook.Refused, o.Reason, q.newest
		// Rule 4, and rule 10 for the event.
		l.rest = doubled(l.rest, shortestRest)
		l.due = later(began.Add(l.rest), now.Add(o.RetryAfter))
		for i := range l.events {
			l.events[i].body = nil
		}
	}
	if !l.refused {
		q.suspects--
	}
	if len(l.events) == 0 {
		delete(q.lines, l.object)
	} else {
		q.enqueue(l)
	}
}

func (q *queue) listOf(l *line) *[]*line {
	if l.failed {
		return &q.resting
	}
	return &q.untried
}

func (q *queue) enqueue(l *line) {
	list := q.listOf(l)
	i, _ := slices.BinarySearchFunc(*list, l, func(a, b *line) int { return cmp.Or(a.due.Compare(b.due), cmp.Compare(a.seq(), b.seq())) })
	*list = slices.Insert(*list, i, l)
}
