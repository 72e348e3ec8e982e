package officesim

import (
	"maps"
	"slices"
	"time"

	"orderd/internal/testutil/simhost"
)

// FaultKinds is how many kinds of fault there are.
const FaultKinds = 25

// lossKinds is how many of them, at the end of the list, lose data. They are drawn
// more often, since the hardest cases take two of them.
const lossKinds = 4

type fault struct {
	name   string
	strike func()
}

func (l *life) faults() [FaultKinds]fault {
	return [...]fault{
		{"a bad link", l.spoilLink},
		{"a link that is down", func() { l.cutOff(l.anyBox()) }},
		{"a portal", l.raisePortal},
		{"an outage longer than the window", l.longOutage},
		{"a box crashes", func() { l.crashBox(l.anyBox()) }},
		{"the office crashes", l.crashOffice},
		{"a restart", l.restart},
		{"a wrong clock", l.setClock},
		{"a box's disk is full", func() { l.fillDisk(l.anyBox().node) }},
		{"the office's disk is full", func() { l.fillDisk(l.office.node) }},
		{"a closed gate", l.rushClosedGate},
		{"a cancel crosses a decision", l.crossCancel},
		{"a backlog", l.backlog},
		{"a box joins again", l.rejoin},
		{"a cache", l.raiseCache},
		{"a busy box is replaced", l.replaceBusyBox},
		{"a box is replaced after the window", l.replaceBoxLate},
		{"the office forgets two fills", l.forgetFills},
		{"the office forgets a new order", l.forgetAnnouncement},
		{"a cancel comes back before its original", l.cancelBeforeOriginalReturns},
		{"a retry comes back before its original", l.reverseRoles},
		{"a box is restored", l.restoreBox},
		{"the office is restored", l.restoreOffice},
		{"a box is replaced", func() { l.replaceBox(l.anyBox()) }},
		{"the old box comes back", l.bringBackOldBox},
	}
}

func (l *life) anyNode() *node {
	if l.dice.Chance(0.4) {
		return l.office.node
	}
	return l.anyBox().node
}

func (l *life) spoilLink() {
	b := l.anyBox()
	l.mendLink(b)
	link := b.branch.usualLink
	switch l.dice.IntN(5) {
	case 0:
		link.Delay = l.dice.Between(time.Second, 9*time.Second)
	case 1:
		link.Rate = simhost.OneOf(l.dice, simhost.ThinLink, simhost.ThinLink/8)
	case 2:
		link.Loss = simhost.OneOf(l.dice, 0.05, 0.3)
	case 3:
		link.Silent = true
	case 4:
		l.Tell("a router forgets the connections of %s", b.name)
		b.Link.Blackhole()
	}
	l.Tell("the link of %s has %v", b.name, link)
	b.Link.Set(link)
}

func (l *life) cutOff(b *box) {
	l.Tell("%s is cut off", b.name)
	link := b.branch.usualLink
	link.Refused = true
	b.Link.Set(link)
	b.cutOff.Store(true)
	b.Link.Reset()
	b.unsent = map[string]bool{}
}

func (l *life) raisePortal() {
	b := l.anyBox()
	l.mendLink(b)
	l.meetPortal(b, drawPortal(l.dice))
}

// meetPortal demands that a box reports a failure while something answers in the office's place.
func (l *life) meetPortal(b *box, p *portal) {
	l.Tell("%s meets %s, with the status %d", b.name, p.name, p.status)
	b.portal.Store(p)
	b.Link.Reset()
	if p.forwards || !b.Running() {
		return
	}
	l.pass(time.Minute) // so that the error is not that of the reset
	failing := func() bool { return l.statusOf(b).LastError != "" }
	if !l.await(time.Minute, failing) {
		l.Fatal("only the office's answer counts", "behind %s, %s says %+v", p.name, b.name, l.statusOf(b))
	}
}

// longOutage lasts until keys have expired and retention has had its turn.
func (l *life) longOutage() {
	b := l.anyBox()
	l.cutOff(b)
	l.trade()
	l.outlastWindow()
	for range 4 {
		l.retry(b)
	}
}

func (l *life) outlastWindow() {
	l.pass(l.ttl + l.dice.Between(slowSync/2, 2*slowSync))
}

// crashBox leaves a box down, or starts it again at once.
func (l *life) crashBox(b *box) {
	l.killBox(b)
	l.recover(b.node)
}

func (l *life) crashOffice() {
	l.killOffice()
	l.recover(l.office.node)
}

func (l *life) killBox(b *box) {
	if b.Running() {
		l.inspect(b)
		l.Tell("%s crashes", b.name)
		b.Crash()
	}
}

func (l *life) killOffice() {
	if !l.office.Running() {
		return
	}
	l.observe()
	l.Tell("the office crashes")
	var inbound []*simhost.Link
	for _, b := range l.boxes {
		inbound = append(inbound, b.Link)
	}
	l.office.Crash(inbound...)
}

// recover may reboot the computer of a server that has crashed, and may start the server.
func (l *life) recover(n *node) {
	rebooted := l.dice.Chance(0.4)
	if rebooted {
		l.Tell("the computer of %s reboots", n.name)
		n.Computer.Reboot()
		l.pause()
	}
	if rebooted || l.dice.Chance(0.5) {
		l.start(n)
	}
	if rebooted {
		l.distrustClocks()
	}
}

// distrustClocks is called when a server has had to go by its system clock.
func (l *life) distrustClocks() {
	l.resumedAt = time.Now()
	if l.clocksWereSet {
		l.clockJumpedAt = time.Now()
	}
}

func (l *life) restart() {
	n := l.anyNode()
	l.observe()
	l.Tell("%s is stopped", n.name)
	n.Stop()
	l.start(n)
}

func (l *life) setClock() { l.setClockOf(l.anyNode()) }

func (l *life) setClockOf(n *node) {
	const day = 24 * time.Hour
	toEpoch := time.Until(time.Unix(0, 0))
	skew := simhost.OneOf(l.dice, time.Minute, time.Hour, 40*day, 200*365*day, -time.Minute, -2*day, toEpoch, 0)
	l.observe()
	l.Tell("the clock of %s is off by %s", n.name, skew)
	n.Computer.SetSkew(skew)
	l.clocksWereSet = true
}

// diskNoticed is how long a server may take to notice a change of its disk.
const diskNoticed = 2 * time.Second

func (l *life) fillDisk(n *node) {
	l.Tell("the disk of %s is full", n.name)
	n.Computer.SetDiskFull(true)
	n.diskFull = true
	l.pass(diskNoticed)
}

func (l *life) freeDisk(n *node) {
	if n.diskFull {
		l.Tell("the disk of %s has room", n.name)
		n.Computer.SetDiskFull(false)
		l.pass(diskNoticed)
		n.diskFull = false
	}
}

// crossCancel has a client cancel an order while the office decides on it.
func (l *life) crossCancel() {
	b := l.anyBox()
	l.mendOffice()
	l.mendBox(b)
	o := l.send(b, l.newOrder(b.branch))
	l.await(time.Minute, func() bool { return l.office.memory.holds(o.ID) })
	if l.dice.Chance(0.5) {
		l.cutOff(b)
	}
	steps := []func(){
		func() { l.cancel(b, o) },
		func() { l.decide(o) },
		func() { l.decide(o) },
	}
	for _, i := range l.dice.Perm(len(steps)) {
		steps[i]()
		l.pass(l.dice.Between(0, b.branch.usualLink.Delay))
	}
}

// backlog is a rush of objects, now and then more than one sync is likely to carry.
func (l *life) backlog() {
	b := l.anyBox()
	count := 15
	if l.dice.Chance(0.02) {
		count = 600
	}
	for range count {
		l.send(b, l.newRequest(b.branch))
	}
}

// rejoin runs join on a box that has joined, perhaps with another token.
func (l *life) rejoin() {
	b := l.anyBox()
	l.mendOffice()
	l.mendLink(b)
	l.freeDisk(b.node)
	l.join(b)
}

func (l *life) mendLink(b *box) {
	if b.portal.Swap(nil) != nil {
		l.Tell("the portal of %s is gone", b.name)
		b.Link.Reset()
	}
	if b.Link.Conditions() != b.branch.usualLink {
		l.Tell("the link of %s is mended", b.name)
		b.Link.Set(b.branch.usualLink)
	}
	b.cutOff.Store(false)
	b.unsent = nil
}

func (l *life) mendBox(b *box) {
	l.mendLink(b)
	l.freeDisk(b.node)
	l.start(b.node)
}

func (l *life) mendOffice() {
	l.freeDisk(l.office.node)
	l.start(l.office.node)
	for _, gate := range slices.Sorted(maps.Keys(l.office.memory.closed)) {
		l.setGate(gate, true)
	}
}
