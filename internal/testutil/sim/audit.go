package sim

import (
	"net/http"
	"time"
)

// sweepTime is how long retention may take to delete what it can.
const sweepTime = 2 * time.Minute

// retentionOf is how long the box keeps an object as it stands, or 0 if for ever.
func (l *life) retentionOf(o *object) time.Duration {
	if o.finished() {
		return l.box.Retain
	}
	return l.box.RetainOpen
}

func (o *object) finished() bool { return o.status() == "cancelled" }

// allReceipts says whether test is true of each of o's events at each destination.
func (l *life) allReceipts(o *object, test func(receipt) bool) bool {
	for _, e := range o.events {
		for _, d := range l.destinations {
			if !test(l.judge.receipt(d, e)) {
				return false
			}
		}
	}
	return true
}

// mayBeGone says whether retention has the right to delete o by now.
func (l *life) mayBeGone(o *object) bool {
	keep := l.retentionOf(o)
	_, age := l.box.clock.since(o.changed)
	if keep == 0 || age < keep {
		return false
	}
	return l.allReceipts(o, func(r receipt) bool { return r.accepted || r.givenUp && o.finished() })
}

// mustBeGone says whether retention has surely had that right for a while.
func (l *life) mustBeGone(o *object) bool {
	keep := l.retentionOf(o)
	age, _ := l.box.clock.since(o.changed)
	if keep == 0 || age < keep+sweepTime {
		return false
	}
	if o.finished() {
		return l.allReceipts(o, func(r receipt) bool { return r.settled() })
	}
	// A command may have given up on what the receiver had just accepted.
	return l.allReceipts(o, func(r receipt) bool { return r.accepted && !r.givenUp })
}

// audit holds the rules for an object that was acknowledged: it is there unless it is
// old and was handed on, and its key replays for just one window.
func (l *life) audit(o *object) {
	b := l.box
	mayBeGone := l.mayBeGone(o)
	got := b.Call(b.clientToken, "GET", o.path(), "", "")
	if got.Status != http.StatusOK && !mayBeGone {
		l.Fatal("kept", "%v is gone, though it is young or was not handed on: %v", o, got)
	}

	least, most := b.clock.since(o.placed)
	inWindow := most < b.TTL
	// Past the window, only an order's client_order_id stops a retry from making another.
	if !inWindow && (o.kind != "order" || mayBeGone) {
		return
	}
	got = l.send(b.clientToken, "POST", o.route(), o.key(), o.request)
	replayed := got.Replayed && got.Body == o.response
	switch {
	case replayed && least > b.TTL:
		l.Fatal("window", "the key of %v still replays after %s", o, least)
	case !replayed && inWindow:
		l.Fatal("window", "after %s the key of %v gets %v", most, o, got)
	case !replayed && got.Status != http.StatusUnprocessableEntity && !got.DiskFull():
		l.Fatal("once", "a late retry of %v gets %v", o, got)
	}
}

// auditDeletion holds the rule that retention does delete.
func (l *life) auditDeletion(o *object) {
	if !l.mustBeGone(o) {
		return
	}
	if got := l.box.Call(l.box.clientToken, "GET", o.path(), "", ""); got.Status != http.StatusNotFound {
		l.Fatal("freed", "%v is still kept", o)
	}
}

// auditSome audits up to n of the objects.
func (l *life) auditSome(n int) {
	all := l.judge.placed()
	l.dice.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	for _, o := range all[:min(n, len(all))] {
		l.audit(o)
	}
}

// outlastRetention lets so much time pass that every key and every object is old.
func (l *life) outlastRetention() {
	b := l.box
	l.idle(max(b.TTL, b.Retain, b.RetainOpen) + sweepTime + time.Minute)
}

// oldAge ends a life. Retention must have deleted what it may, and nothing else.
func (l *life) oldAge() {
	l.Tell("nothing more happens")
	l.outlastRetention()
	all := l.judge.placed()
	for _, o := range all {
		givenUp := !l.allReceipts(o, func(r receipt) bool { return !r.givenUp })
		if givenUp || l.dice.Chance(20/float64(len(all))) {
			l.audit(o)
			l.auditDeletion(o)
		}
	}
	l.Wait(0)
}
