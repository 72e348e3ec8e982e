package delivery

import (
	"cmp"
	"slices"
	"time"

	"orderd/internal/delivery/webhook"
)

// maxObjects is how many objects a queue keeps in memory, give or take a page of the
// feed. The rest of a backlog stays on disk.
const maxObjects = 2000

// pending is an event that has been read and not yet delivered.
type pending struct {
	seq  int64
	id   string
	body []byte // nil if it must be read again
}

// object is an order or a withdrawal with pending events. Only the oldest is ever
// sent, which keeps them in order. They are few, since an object reaches each status
// once.
type object struct {
	id     string
	events []pending // oldest first
	history
}

// seq is the place in the feed of the object's oldest pending event.
func (o *object) seq() int64 { return o.events[0].seq }

// history is how an object's oldest pending event has fared.
type history struct {
	// These two are saved, and so outlive a sender.
	reason string // why it last failed; empty if it never has
	held   bool

	tried         bool // by this sender, so that its next request is a retry
	refused       bool // its last failure was a refusal
	firstFailedAt time.Time
	lastFailedAt  time.Time
	due           time.Time

	overtaken           int // the retries before which another event was delivered
	deliveriesAtLastTry int
}

// queue holds the pending events. Each object is in untried, in retries or in flight.
type queue struct {
	objects map[string]*object // by id
	untried []*object          // sorted by seq
	retries []*object          // sorted by due

	reached int64 // the highest seq that has had an outcome
}

func newQueue(position int64) *queue {
	return &queue{objects: map[string]*object{}, reached: position}
}

func (q *queue) full() bool { return len(q.objects) >= maxObjects }

// add queues an event, and returns its object. Events must come in the feed's order.
func (q *queue) add(objectID string, e pending) *object {
	o, known := q.objects[objectID]
	if !known {
		o = &object{id: objectID}
		q.objects[objectID] = o
	}
	// An event that may wait for long does not keep its body in memory.
	if o.reason != "" || len(q.untried) > pageEvents+webhook.MaxInFlight {
		e.body = nil
	}
	o.events = append(o.events, e)
	if !known {
		q.insert(o)
	}
	return o
}

// newestDueRetry returns the retry with the highest seq among those that are due.
// At least one must be due.
func (q *queue) newestDueRetry(now time.Time) *object {
	newest := q.retries[0]
	for _, o := range q.retries {
		if o.due.After(now) {
			break
		}
		if o.seq() > newest.seq() {
			newest = o
		}
	}
	return newest
}

// advance drops the delivered event of an object in flight, and queues its next.
func (q *queue) advance(o *object) {
	q.reached = max(q.reached, o.seq())
	o.events = slices.Delete(o.events, 0, 1)
	o.history = history{}
	if len(o.events) == 0 {
		delete(q.objects, o.id)
		return
	}
	q.insert(o)
}

// retryAt puts an object in flight, whose event has failed, among the retries.
func (q *queue) retryAt(o *object, due time.Time, outcome webhook.Outcome, now time.Time) {
	q.reached = max(q.reached, o.seq())
	if !o.tried {
		o.tried = true
		o.firstFailedAt = now
	}
	o.lastFailedAt = now
	o.reason = outcome.Reason
	o.refused = outcome.Verdict == webhook.Refused
	o.due = due
	for i := range o.events {
		o.events[i].body = nil
	}
	q.insert(o)
}

func (q *queue) insert(o *object) {
	list := q.listOf(o)
	i, _ := slices.BinarySearchFunc(*list, o, byDueThenSeq)
	*list = slices.Insert(*list, i, o)
}

// remove takes an object out of its list while it is in flight.
func (q *queue) remove(o *object) {
	list := q.listOf(o)
	i := slices.Index(*list, o)
	*list = slices.Delete(*list, i, i+1)
}

func (q *queue) listOf(o *object) *[]*object {
	if o.tried {
		return &q.retries
	}
	return &q.untried
}

// byDueThenSeq orders both lists, since an untried object has no due time.
func byDueThenSeq(a, b *object) int {
	if !a.due.Equal(b.due) {
		return a.due.Compare(b.due)
	}
	return cmp.Compare(a.seq(), b.seq())
}
