package officesim

import (
	"strings"
	"time"
)

// Each fault here takes several steps in a certain order, which single faults
// and trade would seldom fall into.

// healthyBox mends the office and a box, and waits until the box has sent all that it has.
func (l *life) healthyBox() *box {
	b := l.anyBox()
	l.mendOffice()
	l.mendBox(b)
	l.awaitArrival(l.send(b, l.newRequest(b.branch)))
	return b
}

// awaitArrival demands that an object reaches the office over a link that is mended.
func (l *life) awaitArrival(o *taken) {
	arrived := func() bool { return l.office.memory.holds(o.ID) }
	if !l.await(resumesWithin+l.transferTime(), arrived) {
		l.Fatal("syncing resumes", "%v has not reached the office", o)
	}
}

// fill has the office fill a new order, and waits until the box shows that.
func (l *life) fill(b *box, o *taken) {
	l.awaitArrival(o)
	l.setStatus(o, state{Status: "accepted"})
	l.setStatus(o, state{Status: "filled"})
	cameDown := func() bool { return b.memory.seen[o.ID].finished() }
	if !l.await(resumesWithin+l.transferTime(), cameDown) {
		l.Fatal("down", "the status of %v has not come down", o)
	}
}

// sendLarge sends an object that fills a box's first sync by itself.
func (l *life) sendLarge(b *box) {
	r := l.newRequest(b.branch)
	padding := `"metadata":{"padding":"` + strings.Repeat("x", 20_000) + `",`
	r.body = strings.Replace(r.body, `"metadata":{`, padding, 1)
	l.send(b, r)
}

// rushClosedGate has several orders meet a closed gate in one sync.
func (l *life) rushClosedGate() {
	b := l.anyBox()
	l.mendBox(b)
	l.cutOff(b)
	l.closeGate()
	var last *taken
	for range 6 {
		last = l.send(b, l.newOrder(b.branch))
	}
	l.mendLink(b)
	l.awaitArrival(last)
}

// raiseCache puts a cache before an idle box. All that it says is what the office once said.
func (l *life) raiseCache() {
	b := l.healthyBox()
	l.pass(10 * time.Second)
	l.meetPortal(b, &portal{name: "a cache", status: 200, caches: true})
}

// replaceBusyBox gives an empty box more to get back than one sync carries, and
// the live key of an order that has changed since its answer.
func (l *life) replaceBusyBox() {
	old := l.healthyBox()
	for range 3 {
		l.sendLarge(old)
	}
	l.cancelOnItsWay(old)
	l.shelve(old)
	l.installEmpty(l.successorOf(old))
	l.settle()
}

// replaceBoxLate has a client repeat two orders on an empty box, after their keys have
// expired. The office has filled one, and hears of the other only from the repeat.
func (l *life) replaceBoxLate() {
	old := l.healthyBox()
	filled := l.newOrder(old.branch)
	filled.reference = "for-" + filled.key
	filled.body = l.drawBody(filled)
	l.fill(old, l.send(old, filled))

	l.cutOff(old)
	unsent := l.newOrder(old.branch)
	unsent.reference = ""
	unsent.body = l.drawBody(unsent)
	late := l.send(old, unsent)
	l.shelve(old)
	l.outlastWindow()

	b := l.successorOf(old)
	l.installEmpty(b)
	l.send(b, filled)
	l.send(b, unsent)
	l.settle()
	l.bringBack(old)
	l.awaitArrival(late)
}
