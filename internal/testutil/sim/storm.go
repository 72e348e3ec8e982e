package sim

import (
	"time"

	"orderd/internal/testutil/simhost"
)

// storm is a run of phases, each with faults, some traffic, and perhaps an incident.
func (l *life) storm() {
	l.inStorm = true
	defer func() { l.inStorm = false }()

	// In most lives, hq always fails a share of the objects.
	bad := fate{status: l.failingStatus(l.dice.Chance(0.3))}
	badShare := max(0, l.dice.Float64()-0.3)
	l.Tell("hq answers %d to %.0f%% of the objects", bad.status, 100*badShare)
	drawFate := func() fate {
		if l.dice.Chance(badShare) {
			return bad
		}
		return accepted
	}

	for range 2 + l.dice.IntN(4) {
		for _, d := range l.destinations {
			l.injectFault(d)
		}
		l.box.commits.setFailRate(0)
		if l.dice.Chance(0.2) {
			l.failCommits()
		}
		for range 1 + l.dice.IntN(2) {
			l.traffic(drawFate)
			l.Wait(l.logUniform(10*time.Millisecond, 3*time.Minute))
			if l.dice.Chance(0.4) {
				l.incident()
			}
		}
		l.auditSome(5)
	}
	l.box.commits.setFailRate(0)
}

func (l *life) failCommits() {
	rate := 0.1 + 0.4*l.dice.Float64()
	l.Tell("%.0f%% of the commits fail, or seem to", 100*rate)
	l.box.commits.setFailRate(rate)
}

// injectFault replaces the fault of a destination's link or receiver with a new one, or none.
func (l *life) injectFault(d *destination) {
	link := d.usualLink
	b := behavior{status: l.failingStatus(l.dice.Chance(0.5))}
	switch l.dice.IntN(14) {
	case 0:
		link.Delay = l.dice.Between(time.Second, 9*time.Second)
	case 1:
		link.Rate = simhost.OneOf(l.dice, simhost.ThinLink, simhost.ThinLink/8)
	case 2:
		link.Loss = 0.3 * l.dice.Float64()
	case 3:
		link.Silent = true
	case 4:
		link.Refused = true
		d.link.Reset()
	case 5, 6:
		if d == l.hq && l.box.Proxy != nil {
			b.proxyRefusal = simhost.OneOf(l.dice, "502 ", "403 Forbidden")
			d.link.Reset()
		} else {
			b.portal = d.expects // without --expect, a portal does take events
		}
	case 7, 8:
		b.failureRate = 1
	case 9:
		b.failureRate = 1
		b.retryAfter = l.logUniform(time.Second, 3*time.Minute).Truncate(time.Second)
	case 10:
		b.failureRate = l.dice.Float64()
	case 11:
		b.workers = l.drawWorkers(3*time.Second, l.dice.Chance(0.5))
	case 12:
		b.limit = l.drawRateLimit(l.logUniform(100*time.Millisecond, time.Minute))
	}
	l.Tell("%s's link has %v; its receiver has %v", d.name, link, b)
	d.link.Set(link)
	d.receiver.set(b)
}

// traffic is what clients do for a while.
func (l *life) traffic(drawFate func() fate) {
	n := 1 + l.dice.IntN(simhost.OneOf(l.dice, 3, 10, 40))
	switch l.dice.IntN(8) {
	case 0, 1, 2:
		l.Tell("%d orders and withdrawals come", n)
		for range n {
			l.burst(1, simhost.OneOf(l.dice, "order", "withdrawal"), drawFate(), 0)
		}
	case 3:
		l.race()
	case 4:
		l.Tell("%d orders trickle in", n)
		interval := l.logUniform(10*time.Millisecond, 3*time.Second)
		for range n {
			l.burst(1, "order", drawFate(), 0)
			l.Wait(interval)
		}
	case 5:
		l.Tell("large orders come")
		l.burst(1+n/10, "order", drawFate(), l.dice.IntN(60_000))
	case 6:
		odd := simhost.OneOf(l.dice,
			fate{hangs: true},
			fate{status: l.failingStatus(true)},
			fate{status: l.failingStatus(false)},
			fate{status: 503, retryAfter: 5 * time.Minute},
		)
		l.Tell("an order comes with the fate %+v, and %d good ones", odd, n)
		l.burst(1, "order", odd, 0)
		l.goodOrders(n)
	case 7:
		l.Tell("older objects change")
		all := l.judge.placed()
		for range min(n, len(all)) {
			l.advance(simhost.OneOf(l.dice, all...))
		}
	}
}

// incident befalls the box, or its operator steps in.
func (l *life) incident() {
	b := l.box
	d := simhost.OneOf(l.dice, l.destinations...)
	switch l.dice.IntN(14) {
	case 0, 1, 2, 3, 4:
		l.outage()
	case 5:
		l.setClock()
	case 6:
		l.Tell("a router forgets the connections to %s", d.name)
		d.link.Blackhole()
	case 7:
		b.operate("pause", d)
		l.goodOrders(1 + l.dice.IntN(10))
		l.Wait(l.dice.Between(0, time.Minute))
		b.operate("resume", d)
	case 8, 9:
		l.skipHeld()
	case 10:
		// Unless nothing waits, the judge cannot tell which answers the box has heard.
		if b.list(d).Waiting > 0 {
			l.judge.giveUp(d, l.judge.acknowledged())
		}
		b.operate("set", d, "--from", "now")
	case 11:
		b.operate("set", d, "--from", "start")
	case 12, 13:
		l.rotateSecret(d)
	}
}

// rotateSecret lets the box come to rest first, so that no request is signed with the
// new secret before the receiver has it.
func (l *life) rotateSecret(d *destination) {
	l.Wait(0)
	d.receiver.verifier.addSecret(l.box.operate("set", d, "--new-secret"))
}

// skipHeld gives up on an event that is held at hq, with the sender paused so that
// it stays held.
func (l *life) skipHeld() {
	b := l.box
	if len(b.list(l.hq).Held) == 0 {
		return
	}
	b.operate("pause", l.hq)
	l.Wait(3 * time.Second)
	if held := b.list(l.hq).Held; len(held) > 0 {
		id := simhost.OneOf(l.dice, held...).ID
		l.judge.giveUp(l.hq, l.judge.events(func(e *event) bool { return e.expectedID() == id }))
		b.operate("skip", l.hq, id)
	}
	b.operate("resume", l.hq)
}

// outage stops the box for a while, with a clock that may be set at any point.
func (l *life) outage() {
	b := l.box
	maybeSetClock := func() {
		if l.dice.Chance(0.25) {
			l.setClock()
		}
	}
	maybeSetClock()
	if l.dice.Chance(0.5) {
		l.Tell("the box crashes")
		b.crash()
	} else {
		l.Tell("the box is stopped")
		b.Stop()
	}
	l.Wait(l.dice.Between(0, simhost.OneOf(l.dice, time.Second, time.Minute, 2*b.TTL)))

	reboots := l.dice.Chance(0.5)
	if reboots {
		l.Tell("it reboots")
		b.Computer.Reboot()
		l.Wait(l.dice.Between(0, 30*time.Second))
	}
	maybeSetClock()
	if reboots {
		b.clock.resumed()
	}
	l.Tell("it starts")
	b.Start()
	maybeSetClock()
	l.auditSome(10)
}

func (l *life) setClock() {
	const day = 24 * time.Hour
	backTo1970 := time.Until(time.Unix(0, 0))
	skew := simhost.OneOf(l.dice, 0, 0, time.Minute, time.Hour, 40*day, 200*365*day, -time.Minute, -2*day, backTo1970)
	l.box.clock.set(skew)
}
