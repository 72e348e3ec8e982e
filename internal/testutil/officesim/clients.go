package officesim

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"orderd/internal/testutil/simhost"
)

const (
	apple = "US0378331005"
	sap   = "DE0007164600"
)

// trade is a few steps of everyday work, on whichever servers are running.
func (l *life) trade() {
	for range 1 + l.dice.IntN(4) {
		b := l.anyBox()
		switch l.dice.IntN(12) {
		case 0, 1, 2, 3:
			l.send(b, l.newRequest(b.branch))
		case 4:
			l.retry(b)
		case 5:
			l.cancel(b, l.anyOrderOn(b))
		case 6:
			l.cancel(b, l.send(b, l.newOrder(b.branch)))
		case 7, 8, 9:
			l.decideSome()
		case 10:
			l.decideOnBox(b)
		case 11:
			l.orderAtOffice()
		}
	}
}

// newRequest has an unused key. Each client counts its own keys and references
// from 1, so that those of different clients and branches are alike.
func (l *life) newRequest(br *branch) request {
	client := simhost.OneOf(l.dice, "shop", "shop", "shop", "till")
	r := request{branch: br, client: client, kind: "order", key: br.newKey(client)}
	switch l.dice.IntN(5) {
	case 0:
		r.kind = "withdrawal"
	case 1, 2:
		r.reference = "for-" + r.key
	}
	r.body = l.drawBody(r)
	return r
}

func (l *life) newOrder(br *branch) request {
	for {
		if r := l.newRequest(br); r.kind == "order" {
			return r
		}
	}
}

func (br *branch) newKey(client string) string {
	br.keysUsed[client]++
	return fmt.Sprint("k", br.keysUsed[client])
}

func (l *life) drawBody(r request) string {
	members := []string{`"currency":"EUR"`}
	if r.kind == "order" {
		members = append(members,
			fmt.Sprintf(`"instrument":%q`, simhost.OneOf(l.dice, apple, sap)),
			fmt.Sprintf(`"side":%q`, simhost.OneOf(l.dice, "buy", "SELL")),
			simhost.OneOf(l.dice, `"amount":"100.5"`, `"quantity":"2.50","limit_price":"9.125"`))
	} else {
		members = append(members, `"amount":20`)
	}
	if r.reference != "" {
		members = append(members, fmt.Sprintf(`"client_order_id":%q`, r.reference))
	}
	note := simhost.OneOf(l.dice, `null`, `"<é\u0000>"`, `12345678901234567890.10`)
	if l.dice.Chance(l.largeShare) {
		note = `"` + l.noise(l.dice.IntN(20_000)) + `"`
	}
	members = append(members, fmt.Sprintf(`"metadata":{"request":%d,"note":%s}`, len(l.requests), note))
	return "{" + strings.Join(members, ",") + "}"
}

// noise is text that compresses badly.
func (l *life) noise(length int) string {
	text := make([]byte, length)
	for i := range text {
		text[i] = byte('a' + l.dice.IntN(26))
	}
	return string(text)
}

// retry sends one of the branch's recent requests again, or one that clashes with it.
func (l *life) retry(b *box) {
	var recent []request
	for _, r := range slices.Backward(l.requests) {
		if r.branch == b.branch {
			recent = append(recent, r)
		}
	}
	if len(recent) == 0 {
		return
	}
	reach := min(len(recent), simhost.OneOf(l.dice, 2, 5, 50))
	r := recent[l.dice.IntN(reach)]
	switch l.dice.IntN(8) {
	case 0: // the key again, for something else
		r.kind = simhost.OneOf(l.dice, "order", "withdrawal")
		r.reference = ""
		r.body = l.drawBody(r)
	case 1: // the client_order_id again, for something else
		r.key = b.branch.newKey(r.client)
		r.body = l.drawBody(r)
	case 2, 3, 4: // a client that has lost its key
		if r.reference != "" {
			r.key = b.branch.newKey(r.client)
		}
	}
	l.send(b, r)
}

// send sends a create to a box. It returns the object if a new one was made.
func (l *life) send(b *box, r request) *taken {
	if !b.Running() {
		return nil
	}
	l.requests = append(l.requests, r)
	got := b.Call(b.clientToken(r.client), http.MethodPost, "/"+r.kind+"s", r.key, r.body)
	l.judgeAnswer(b, r, got)
	if got.Status != http.StatusCreated || got.Replayed {
		return nil
	}
	o := l.record(b.node, r, got.Body)
	o.shared = b.joined
	o.afterStop = time.Since(l.resumedAt) <= slowSync
	b.memory.answered[keyOf(r)] = o
	b.memory.seen[o.ID] = sighting{state: o.state, notBefore: o.at, takenHere: true}
	if b.cutOff.Load() {
		b.unsent[o.ID] = true
	}
	return o
}

// record tells the judge of a new object.
func (l *life) record(n *node, r request, answer string) *taken {
	o := &taken{request: r, answer: answer, at: time.Now(), asked: map[state]bool{}, given: map[state]bool{}}
	l.Must(json.Unmarshal([]byte(answer), &o.object))
	l.Tell("%s takes %v", n.name, o)
	if l.objects[o.ID] != nil {
		l.Fatal("ids", "that id was given before")
	}
	l.objects[o.ID] = o
	l.ids = append(l.ids, o.ID)
	return o
}

// orderAtOffice is the work of the office's own client, whose name and keys are
// like those of the boxes' clients.
func (l *life) orderAtOffice() {
	if !l.office.Running() {
		return
	}
	l.observe()
	r := request{client: "shop", kind: "order", key: fmt.Sprint("k", 1+l.dice.IntN(20))}
	r.reference = "for-" + r.key
	r.body = l.drawBody(r)
	l.requests = append(l.requests, r)
	got := l.office.Call(l.office.client, http.MethodPost, "/orders", r.key, r.body)
	if got.Status == http.StatusCreated {
		l.record(l.office.node, r, got.Body)
	}
}

// anyOrderOn draws one of the newest shared orders that a box has shown, or nil.
func (l *life) anyOrderOn(b *box) *taken {
	var orders []*taken
	for _, id := range l.ids {
		o := l.objects[id]
		if _, seen := b.memory.seen[id]; seen && o.shared && o.kind == "order" {
			orders = append(orders, o)
		}
	}
	if len(orders) == 0 {
		return nil
	}
	return simhost.OneOf(l.dice, orders[max(0, len(orders)-6):]...)
}

// cancel asks a box to cancel a shared order, unless o is nil.
func (l *life) cancel(b *box, o *taken) {
	if o == nil || !b.Running() {
		return
	}
	l.observe()
	before := l.lookUp(b, o)
	target := before
	if before.Status == "duplicate" {
		target = l.lookUp(b, l.objects[before.DuplicateOf])
	}
	key := b.branch.newKey(o.client)
	got := b.Call(b.clientToken(o.client), http.MethodPost, o.path()+"/cancel", key, "")
	l.Tell("%s is asked to cancel %s, which is %v there: %d", b.name, o.ID, before.state, got.Status)
	l.judgeCancel(b, before, target, got)
	if got.Status != http.StatusAccepted {
		return
	}
	o.cancelAsked = true
	b.memory.cancels[o.ID] = true
	if b.unsent[o.ID] {
		o.cancelledBeforeUp = true
	}
}

// lookUp returns an object as a box shows it, or the zero object if the box lacks it.
func (l *life) lookUp(b *box, o *taken) object {
	var shown object
	got := b.Call(b.operator, http.MethodGet, "/admin"+o.path(), "", "")
	if got.Status == http.StatusOK {
		l.Must(json.Unmarshal([]byte(got.Body), &shown))
	}
	return shown
}
