package sim

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"orderd/internal/testutil/simhost"
)

// ask makes an object known to the judge, before its request is sent.
func (l *life) ask(kind string, f fate, padding string) *object {
	o := &object{kind: kind, fate: f}
	o.events = []*event{{object: o, status: "created"}}
	l.judge.with(func() {
		o.number = len(l.judge.objects)
		l.judge.objects = append(l.judge.objects, o)
	})
	o.request = fmt.Sprintf(`{"amount":"1.00","currency":"EUR","metadata":{"number":%d,"padding":"%s"}`, o.number, padding)
	if kind == "order" {
		o.request += fmt.Sprintf(`,"instrument":"US0378331005","side":"buy","client_order_id":"%d"`, o.number)
	}
	o.request += "}"
	return o
}

// place asks for an object. It returns nil if the disk has no room for it.
func (l *life) place(kind string, f fate, padding string) *object {
	o := l.ask(kind, f, padding)
	got := l.insist(l.box.client, "POST", "/"+kind+"s", fmt.Sprint(o.number), o.request, o)
	if got.Status != 201 {
		return nil
	}
	var made struct{ ID string }
	l.Must(json.Unmarshal([]byte(got.Body), &made))
	l.judge.with(func() {
		l.judge.named(o, made.ID)
		o.response, o.placed, o.events[0].acknowledged = got.Body, o.changed, true
	})
	return o
}

// advance takes an object a step further, if it has one to take.
func (l *life) advance(o *object) {
	status := map[string]string{"created": "accepted", "accepted": "cancelled"}[o.events[len(o.events)-1].status]
	if status == "" || status == "cancelled" && o.kind != "order" || l.judge.mayBeGone(o, false) {
		return
	}
	e, before := &event{object: o, status: status}, o.changed
	l.judge.with(func() { o.events = append(o.events, e) })
	var got simhost.Answer
	if status == "accepted" {
		got = l.insist(l.box.operator, "PUT", "/admin"+o.path()+"/status", "", `{"status":"accepted"}`, o)
	} else {
		got = l.insist(l.box.client, "POST", o.path()+"/cancel", fmt.Sprint("cancel-", o.number), "", o)
	}
	l.judge.with(func() {
		if e.acknowledged = got.Status == 200; !e.acknowledged {
			o.events, o.changed = o.events[:len(o.events)-1], before
		}
	})
}

// insist sends a write as a client should. Now and then the answer is lost,
// perhaps in a crash, and the client sends it again.
func (l *life) insist(token, method, path, key, body string, o *object) simhost.Answer {
	got := l.box.Call(token, method, path, key, body)
	if got.DiskFull() && l.box.diskNearlyFull() {
		return got
	} else if got.Status/100 != 2 {
		l.Fail("taken", "%s %s got %v", method, path, got)
		l.Wait(0)
	}
	l.judge.with(func() { o.changed = l.box.clock.wrote() })
	if !l.stormy || !l.dice.Chance(0.05) {
		return got
	}
	if l.dice.Chance(0.1) {
		l.Tell("a client hears nothing, and the box crashes")
		l.box.Crash()
		l.box.Start()
	}
	if again := l.box.Call(token, method, path, key, body); again.Body != got.Body && (key != "" || !again.DiskFull()) {
		l.Fail("once", "%s %s got %v, and then %v", method, path, got, again)
	}
	return got
}

// burst places n objects at once, and takes some of them further.
func (l *life) burst(n int, kind string, f fate, bytes int) (events []*event) {
	for range n {
		if o := l.place(kind, f, strings.Repeat("x", bytes)); o != nil {
			for l.stormy && l.dice.Chance(0.15) {
				l.advance(o)
			}
			events = append(events, slices.Clone(o.events)...)
		}
	}
	return events
}

// trickle places an object at each interval.
func (l *life) trickle(n int, interval time.Duration, kind string, f fate) {
	for range n {
		l.burst(1, kind, f, 0)
		l.Wait(interval)
	}
}
