package sim

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"time"
)

// object is an order or a withdrawal that a client has asked for.
type object struct {
	number  int // in its key and its metadata
	kind    string
	fate    fate
	request string

	id       string // once a client or the receiver has learned it
	response string // once it is acknowledged
	placed   instant
	changed  instant
	events   []*event // that were asked for, in order
}

func (o *object) path() string { return "/" + o.kind + "s/" + o.id }

// event is a change, and what became of it.
type event struct {
	object       *object
	status       string // "created", or the new one
	acknowledged bool
	givenUp      bool // by an operator's command

	id        string
	hash      [sha256.Size]byte
	seen      time.Time // the latest
	refusals  int
	notBefore time.Time // by a Retry-After
	accepted  time.Time // the first
}

func (e *event) String() string {
	return fmt.Sprintf("%s %d's event %q", e.object.kind, e.object.number, e.status)
}

func (e *event) settled() bool { return e.givenUp || !e.accepted.IsZero() }

// first says whether e waits for no other event.
func (e *event) first() bool {
	return !slices.ContainsFunc(e.object.events[:slices.Index(e.object.events, e)], func(e *event) bool { return !e.settled() })
}

// free says whether e surely waits for no other. What was given up may be sent
// after all, once the operator has gone back to the start.
func (j *judge) free(e *event) bool {
	return e.first() && (!j.rewound || e == e.object.events[0])
}

// judge holds the rules of safety at every request, and keeps the record by which
// the other rules are judged.
type judge struct {
	*life

	mu       sync.Mutex
	objects  []*object
	requests []time.Time // as the receiver got them
	rewound  bool
}

func newJudge(l *life) *judge { return &judge{life: l} }

func (j *judge) with(do func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	do()
}

// named holds the rule that one key makes one object.
func (j *judge) named(o *object, id string) {
	if o.id != "" && o.id != id {
		j.Fail("once", "the key of %s %d has made both %s and %s", o.kind, o.number, o.id, id)
	}
	o.id = id
}

func (j *judge) requested() { j.with(func() { j.requests = append(j.requests, time.Now()) }) }

// requestsSince counts those that reached the receiver.
func (j *judge) requestsSince(t time.Time) (n int) {
	j.with(func() {
		i, _ := slices.BinarySearchFunc(j.requests, t, time.Time.Compare)
		n = len(j.requests) - i
	})
	return n
}

// saw judges a delivery as it arrives.
func (j *judge) saw(id string, body []byte) *event {
	var sent struct {
		ID, Type string
		Data     struct {
			ID       string
			Metadata struct{ Number int }
		}
	}
	err := json.Unmarshal(body, &sent)
	j.mu.Lock()
	defer j.mu.Unlock()
	o := j.objects[sent.Data.Metadata.Number]
	i := slices.IndexFunc(o.events, func(e *event) bool { return sent.Type == o.kind+"."+e.status })
	if err != nil || i < 0 || sent.ID != id {
		j.Fail("once", "nobody asked for %s: %.200s", id, body)
		return &event{object: o}
	}
	e, hash := o.events[i], sha256.Sum256(body)
	j.named(o, sent.Data.ID)
	if e.id != "" && (e.id != id || e.hash != hash) {
		j.Fail("bytes", "%v came again with another id or other bytes", e)
	}
	if !e.first() && !e.givenUp {
		j.Fail("order", "%v came before an earlier one was accepted", e)
	}
	e.id, e.hash, e.seen = id, hash, time.Now()
	return e
}

func (j *judge) answered(e *event, status int, retryAfter time.Duration) {
	j.mu.Lock()
	defer j.mu.Unlock()
	switch status {
	case 200:
		if e.accepted.IsZero() {
			e.accepted = time.Now()
		}
	case 408, 429, 502, 503, 504:
	default:
		e.refusals++
	}
	if until := time.Now().Add(retryAfter); until.After(e.notBefore) {
		e.notBefore = until
	}
}

// events returns those that pass the test.
func (j *judge) events(test func(*event) bool) (found []*event) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, o := range j.objects {
		for _, e := range o.events {
			if test(e) {
				found = append(found, e)
			}
		}
	}
	return found
}

// creations has the first event of each object that a client was told of.
func (j *judge) creations() []*event {
	return j.events(func(e *event) bool { return e.status == "created" && e.acknowledged })
}

// owed are the events that a client was told of, and the receiver has not accepted.
func (j *judge) owed() []*event {
	return j.events(func(e *event) bool { return e.acknowledged && !e.settled() })
}

// lacking makes a test for demand: it names the events of which done is not true.
func (j *judge) lacking(all []*event, what string, done func(*event) bool) func() string {
	left := slices.Clone(all)
	return func() string {
		if j.with(func() { left = slices.DeleteFunc(left, done) }); len(left) == 0 {
			return ""
		}
		return fmt.Sprintf("%d of %d events %s, such as %v", len(left), len(all), what, left[0])
	}
}

// mayBeGone says whether retention has the right to delete o by now. With surely,
// it says whether retention has had that right for a while.
func (j *judge) mayBeGone(o *object, surely bool) (may bool) {
	b := j.box
	j.with(func() {
		last, keep := o.events[len(o.events)-1], b.RetainOpen
		finished := last.status == "cancelled"
		if finished {
			keep = b.Retain
		}
		least, most := b.clock.since(o.changed)
		if surely {
			most = least - 2*time.Minute
		}
		may = keep > 0 && most >= keep && !slices.ContainsFunc(o.events, func(e *event) bool {
			if surely { // a command may have given up on what the receiver had just accepted
				return e.givenUp && !finished || !e.settled()
			}
			return e.accepted.IsZero() && !(e.givenUp && finished) //nolint:staticcheck // it reads as the manual does
		})
	})
	return may
}

// audit holds the rules for an object that was acknowledged: it is there unless
// it was handed on and is old, and its key replays for just one window.
func (j *judge) audit(o *object) {
	b := j.box
	mayBeGone := j.mayBeGone(o, false)
	if got := b.Call(b.client, "GET", o.path(), "", ""); got.Status != 200 && !mayBeGone {
		j.Fail("kept", "%s %d is gone, though it is young or was not handed on: %v", o.kind, o.number, got)
	}
	least, most := b.clock.since(o.placed)
	inWindow := most < b.TTL
	if !inWindow && (o.kind != "order" || mayBeGone) {
		return // a retry would rightly make another
	}
	got := b.Call(b.client, "POST", "/"+o.kind+"s", fmt.Sprint(o.number), o.request)
	switch replayed := got.Replayed && got.Body == o.response; {
	case replayed && least > b.TTL:
		j.Fail("window", "the key of order %d still replays after %s", o.number, least)
	case !replayed && inWindow:
		j.Fail("window", "after %s the key of %s %d gets %v", most, o.kind, o.number, got)
	case !replayed && got.Status != 422 && !got.DiskFull():
		j.Fail("once", "a late retry of order %d gets %v", o.number, got)
	}
}

// freed holds the rule that retention does delete.
func (j *judge) freed(o *object) {
	if j.mayBeGone(o, true) && j.box.Call(j.box.client, "GET", o.path(), "", "").Status != 404 {
		j.Fail("freed", "%s %d is still kept", o.kind, o.number)
	}
}

// auditSome audits up to n of the objects.
func (j *judge) auditSome(n int) {
	all := j.creations()
	for _, i := range j.dice.Perm(len(all))[:min(n, len(all))] {
		j.audit(all[i].object)
	}
}
