package sim

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"orderd/internal/testutil/simhost"
)

// object is an order or a withdrawal that a client has asked for.
type object struct {
	number  int // in its key and its metadata
	kind    string
	fate    fate
	request string

	id       string // once a client or a receiver has learned it
	response string // once it is acknowledged
	placed   instant
	changed  instant
	events   []*event // that were asked for, in order
}

func (o *object) String() string { return fmt.Sprint(o.kind, " ", o.number) }
func (o *object) key() string    { return fmt.Sprint(o.number) }
func (o *object) route() string  { return "/" + o.kind + "s" }
func (o *object) path() string   { return o.route() + "/" + o.id }
func (o *object) status() string { return o.events[len(o.events)-1].status }

// event is a change, and what became of it.
type event struct {
	object       *object
	status       string // "created", or the new one
	acknowledged bool   // to the client

	hash     [sha256.Size]byte // of its body, once a receiver has seen it
	receipts [maxDestinations]receipt
}

func (e *event) String() string { return fmt.Sprintf("%v's event %q", e.object, e.status) }

// expectedID is the id that orderd gives the event.
func (e *event) expectedID() string { return e.object.id + "_" + e.object.kind + "_" + e.status }

func (e *event) at(d *destination) *receipt { return &e.receipts[d.index] }

// receipt is what became of an event at one destination.
type receipt struct {
	lastSeen  time.Time
	notBefore time.Time // by a Retry-After
	accepted  bool
	givenUp   bool // by an operator's command
}

func (r *receipt) settled() bool { return r.accepted || r.givenUp }

// judge keeps the record of what clients were told and what receivers saw. It holds
// every request to the safety rules as it arrives.
type judge struct {
	story *simhost.Story

	mu       sync.Mutex // guards the objects and their events too
	objects  []*object
	requests [maxDestinations]int
}

func (j *judge) locked(do func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	do()
}

// noteID holds the rule that one key makes one object. The caller has the lock.
func (j *judge) noteID(o *object, id string) {
	if o.id == "" {
		o.id = id
	}
	if o.id != id {
		j.story.Fail("once", "the key of %v has made both %s and %s", o, o.id, id)
	}
}

func (j *judge) noteRequest(d *destination) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.requests[d.index]++
}

// requestCount is how many requests have reached a receiver.
func (j *judge) requestCount(d *destination) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.requests[d.index]
}

// noteArrival judges a delivery. It returns the event, or nil if nobody asked for it.
func (j *judge) noteArrival(d *destination, id string, body []byte) *event {
	var sent struct {
		ID, Type string
		Data     struct {
			ID       string
			Metadata struct{ Number int }
		}
	}
	if err := json.Unmarshal(body, &sent); err != nil || sent.ID != id {
		j.story.Fail("bytes", "%s came as %.200s", id, body)
		return nil
	}

	j.mu.Lock()
	defer j.mu.Unlock()
	o := j.objects[sent.Data.Metadata.Number]
	i := slices.IndexFunc(o.events, func(e *event) bool { return sent.Type == o.kind+"."+e.status })
	if i < 0 {
		j.story.Fail("once", "nobody asked for %s: %.200s", id, body)
		return nil
	}
	j.noteID(o, sent.Data.ID)

	e := o.events[i]
	hash := sha256.Sum256(body)
	if id != e.expectedID() {
		j.story.Fail("bytes", "%v came with the id %s", e, id)
	}
	seenBefore := e.hash != [sha256.Size]byte{}
	if seenBefore && e.hash != hash {
		j.story.Fail("bytes", "%v came again with other bytes", e)
	}
	e.hash = hash

	for _, earlier := range o.events[:i] {
		if !earlier.at(d).settled() && !e.at(d).givenUp {
			j.story.Fail("order", "%v came to %s before %q was accepted", e, d.name, earlier.status)
		}
	}
	e.at(d).lastSeen = time.Now()
	return e
}

func (j *judge) noteAnswer(d *destination, e *event, status int, retryAfter time.Duration) {
	j.mu.Lock()
	defer j.mu.Unlock()
	r := e.at(d)
	if status == http.StatusOK {
		r.accepted = true
	}
	until := time.Now().Add(retryAfter)
	if until.After(r.notBefore) {
		r.notBefore = until
	}
}

// receipt returns a copy of what became of e at d.
func (j *judge) receipt(d *destination, e *event) receipt {
	j.mu.Lock()
	defer j.mu.Unlock()
	return *e.at(d)
}

// giveUp notes that an operator has given up on events at d.
func (j *judge) giveUp(d *destination, events []*event) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, e := range events {
		e.at(d).givenUp = true
	}
}

// events returns those that pass the test.
func (j *judge) events(test func(*event) bool) []*event {
	j.mu.Lock()
	defer j.mu.Unlock()
	var found []*event
	for _, o := range j.objects {
		for _, e := range o.events {
			if test(e) {
				found = append(found, e)
			}
		}
	}
	return found
}

// acknowledged returns the events that a client was told of.
func (j *judge) acknowledged() []*event {
	return j.events(func(e *event) bool { return e.acknowledged })
}

// placed returns the objects that a client was told of.
func (j *judge) placed() []*object {
	var objects []*object
	for _, e := range j.acknowledged() {
		if e.status == "created" {
			objects = append(objects, e.object)
		}
	}
	return objects
}

// unsettled returns those of events that d has not accepted, and is still owed.
func (j *judge) unsettled(d *destination, events []*event) []*event {
	j.mu.Lock()
	defer j.mu.Unlock()
	var left []*event
	for _, e := range events {
		if !e.at(d).settled() {
			left = append(left, e)
		}
	}
	return left
}

// missing describes the unsettled ones among events, or returns "" if there are none.
func (j *judge) missing(d *destination, events []*event) string {
	left := j.unsettled(d, events)
	if len(left) == 0 {
		return ""
	}
	return fmt.Sprintf("%d of %d events have not arrived at %s, such as %v", len(left), len(events), d.name, left[0])
}
