package officesim

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"orderd/internal/testutil/simhost"
)

// decideSome takes a few of the office's unfinished objects a step or two further.
func (l *life) decideSome() {
	if !l.office.Running() {
		return
	}
	l.observe()
	var open []*taken
	for _, id := range l.ids {
		if o := l.objects[id]; o.shared && l.office.memory.held[id].open() {
			open = append(open, o)
		}
	}
	for range min(len(open), 3) {
		l.decide(simhost.OneOf(l.dice, open...))
	}
}

// decide takes an object one step further, if the office holds it unfinished.
func (l *life) decide(o *taken) {
	if !l.office.Running() {
		return
	}
	l.readOfficeFeed()
	before := l.office.memory.held[o.ID].state
	if !before.open() {
		return
	}
	next := state{Status: l.drawStatus(o.kind, before.Status)}
	if l.dice.Chance(0.5) {
		next.Reason = fmt.Sprintf("décision \"%d\"", l.dice.IntN(1000))
	}
	l.setStatus(o, next)
}

// setStatus has the office's operator give an object a status that it can take.
func (l *life) setStatus(o *taken, next state) {
	before := l.office.memory.held[o.ID].state
	body, err := json.Marshal(map[string]string{"status": next.Status, "reason": next.Reason})
	l.Must(err)
	o.asked[next] = true
	got := l.office.Call(l.office.operator, http.MethodPut, "/admin"+o.path()+"/status", "", string(body))
	l.Tell("the office's operator makes %s %v: %d", o.ID, next, got.Status)
	l.readOfficeFeed()

	overtaken := l.office.memory.held[o.ID].state != before // by a sync at the same instant
	refused := got.DiskFull() && l.office.diskFull
	if !overtaken && !refused {
		l.Fatal("an ordinary object", "the answer was %v, and the feed shows no change", got)
	}
}

func (l *life) drawStatus(kind, from string) string {
	switch {
	case from == "new":
		return simhost.OneOf(l.dice, "accepted", "accepted", "accepted", "rejected")
	case kind == "order":
		return simhost.OneOf(l.dice, "filled", "filled", "filled", "rejected", "cancelled")
	}
	return simhost.OneOf(l.dice, "completed", "completed", "rejected")
}

// decideOnBox has a box's operator try to accept an object. That may work only
// for one from before the box joined.
func (l *life) decideOnBox(b *box) {
	if !b.Running() || b.diskFull || len(l.ids) == 0 {
		return
	}
	o := l.objects[simhost.OneOf(l.dice, l.ids...)]
	if l.lookUp(b, o).Status != "new" {
		return
	}
	got := b.Call(b.operator, http.MethodPut, "/admin"+o.path()+"/status", "", `{"status":"accepted"}`)
	forbidden := got.Status == http.StatusUnprocessableEntity && strings.Contains(got.Body, `"decided_by_office"`)
	if o.shared && !forbidden || !o.shared && got.Status != http.StatusOK {
		l.Fatal("the office decides", "the operator of %s accepts %v, shared: %v, and gets %v", b.name, o, o.shared, got)
	}
}

// gatesOf returns the paths of the gates that an object has to pass at the office.
func gatesOf(o *taken) []string {
	gates := []string{"/admin/accounts/" + o.account()}
	if o.kind == "order" {
		gates = append(gates, "/admin/market", "/admin/instruments/"+o.Instrument)
	}
	return gates
}

// closeGate closes the market, an instrument or the account of a box's client.
func (l *life) closeGate() {
	l.mendOffice()
	l.observe()
	gates := []string{"/admin/market", "/admin/instruments/" + apple}
	for _, id := range l.ids {
		if o := l.objects[id]; o.shared && l.office.memory.holds(id) {
			gates = append(gates, "/admin/accounts/"+o.account()) // only now does the office know the name
			break
		}
	}
	l.setGate(simhost.OneOf(l.dice, gates...), false)
}

func (l *life) setGate(path string, open bool) {
	l.observe()
	member := "open"
	if strings.Contains(path, "instruments") {
		member = "tradable"
	}
	body := fmt.Sprintf(`{%q:%v}`, member, open)
	l.Tell("the office's operator puts %s to %s", body, path)
	got := l.office.Call(l.office.operator, http.MethodPut, path, "", body)
	if got.Status != http.StatusOK {
		l.Fatal("an ordinary object", "the answer was %v", got)
	}
	if open {
		delete(l.office.memory.closed, path)
	} else {
		l.office.memory.closed[path] = true
	}
}
