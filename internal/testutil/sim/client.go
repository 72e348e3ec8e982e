package sim

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"orderd/internal/testutil/simhost"
)

// newObject makes an object known to the judge, before its request is sent.
func (l *life) newObject(kind string, f fate, padding string) *object {
	o := &object{kind: kind, fate: f}
	o.events = []*event{{object: o, status: "created"}}
	l.judge.locked(func() {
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
	o := l.newObject(kind, f, padding)
	got, ok := l.write(o, l.box.clientToken, "POST", o.route(), o.key(), o.request)
	if !ok {
		return nil
	}
	l.notePlaced(o, got)
	return o
}

// notePlaced records the answer that acknowledged an object.
func (l *life) notePlaced(o *object, got simhost.Answer) {
	var made struct{ ID string }
	l.Must(json.Unmarshal([]byte(got.Body), &made))
	l.judge.locked(func() {
		l.judge.noteID(o, made.ID)
		o.events[0].acknowledged = true
	})
	o.response = got.Body
	o.placed = o.changed
}

// advance takes an object a step further, if it has one to take.
func (l *life) advance(o *object) {
	e := &event{object: o}
	switch {
	case l.mayBeGone(o):
		return
	case o.status() == "created":
		e.status = "accepted"
	case o.status() == "accepted" && o.kind == "order":
		e.status = "cancelled"
	default:
		return
	}
	l.judge.locked(func() { o.events = append(o.events, e) })

	var ok bool
	if e.status == "accepted" {
		_, ok = l.write(o, l.box.operatorToken, "PUT", "/admin"+o.path()+"/status", "", `{"status":"accepted"}`)
	} else {
		_, ok = l.write(o, l.box.clientToken, "POST", o.path()+"/cancel", "cancel-"+o.key(), "")
	}
	l.judge.locked(func() {
		e.acknowledged = ok
		if !ok {
			o.events = o.events[:len(o.events)-1]
		}
	})
}

// send makes a request as a client should: while commits are failing, it sends the
// same again after each 5xx. Any goroutine may call it.
func (l *life) send(token, method, path, key, body string) simhost.Answer {
	const maxTries = 100
	got := l.box.Call(token, method, path, key, body)
	for try := 1; try < maxTries && got.Status >= 500 && l.box.commits.failing(); try++ {
		got = l.box.Call(token, method, path, key, body)
	}
	return got
}

// write sends a request that changes o, and must succeed unless the disk is full. In
// a storm the answer is sometimes lost, perhaps in a crash, and the client sends the
// request again.
func (l *life) write(o *object, token, method, path, key, body string) (simhost.Answer, bool) {
	got := l.send(token, method, path, key, body)
	if got.DiskFull() && l.box.diskNearlyFull() {
		return got, false
	}
	if got.Status/100 != 2 {
		l.Fatal("taken", "%s %s got %v", method, path, got)
	}
	o.changed = l.box.clock.wrote()
	if !l.inStorm || !l.dice.Chance(0.05) {
		return got, true
	}

	if l.dice.Chance(0.1) {
		l.Tell("a client hears nothing, and the box crashes")
		l.box.crash()
		l.box.Start()
	}
	if again := l.send(token, method, path, key, body); again.Body != got.Body {
		l.Fatal("once", "%s %s got %v, and then %v", method, path, got, again)
	}
	return got, true
}

// burst places n objects at one instant, and returns their events. In a storm it takes
// some of them further.
func (l *life) burst(n int, kind string, f fate, paddingBytes int) []*event {
	var events []*event
	for range n {
		o := l.place(kind, f, strings.Repeat("x", paddingBytes))
		if o == nil {
			continue
		}
		for l.inStorm && l.dice.Chance(0.15) {
			l.advance(o)
		}
		events = append(events, o.events...)
	}
	return events
}

// goodOrders places n small orders that every receiver would accept.
func (l *life) goodOrders(n int) []*event { return l.burst(n, "order", accepted, 0) }

// race has several clients send each of a few requests at once. All who share a key
// must get the same answer, and the object must be there.
func (l *life) race() {
	// While one commit is slow, the others all find their keys unused and queue up. So
	// they meet at the claim, and winners share a commit with losers.
	l.box.commits.setDelay(time.Millisecond)
	defer l.box.commits.setDelay(0)

	objects := make([]*object, 1+l.dice.IntN(6))
	answers := make([][]simhost.Answer, len(objects))
	l.Tell("clients race on %d keys", len(objects))
	var clients sync.WaitGroup
	for i := range objects {
		o := l.newObject(simhost.OneOf(l.dice, "order", "withdrawal"), accepted, "")
		objects[i] = o
		answers[i] = make([]simhost.Answer, 2+l.dice.IntN(3))
		for c := range answers[i] {
			clients.Go(func() { answers[i][c] = l.send(l.box.clientToken, "POST", o.route(), o.key(), o.request) })
		}
	}
	clients.Wait()

	for i, o := range objects {
		l.checkRace(o, answers[i])
		o.changed = l.box.clock.wrote()
		l.notePlaced(o, answers[i][0])
		l.audit(o)
	}
}

func (l *life) checkRace(o *object, answers []simhost.Answer) {
	winners := 0
	for _, got := range answers {
		if got.Status != http.StatusCreated || got.Body != answers[0].Body {
			l.Fatal("once", "in the race for %v, one got %v and another %v", o, answers[0], got)
		}
		if !got.Replayed {
			winners++
		}
	}
	// A winner whose commit seemed to fail gets a replay too.
	if winners > 1 || winners == 0 && !l.box.commits.failing() {
		l.Fatal("once", "the race for %v had %d winners", o, winners)
	}
}
