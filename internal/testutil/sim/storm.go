package sim

import (
	"time"

	"orderd/internal/testutil/simhost"
)

// storm is a run of spells, each with a fault, some orders, and perhaps a mishap.
func (l *life) storm() {
	l.stormy = true
	defer func() { l.stormy = false }()
	l.grudge = simhost.OneOf(l.dice, welcome, refused, refused)
	for range 3 + l.dice.IntN(6) {
		l.link.Set(l.usualLink)
		l.receiver.set(mood{})
		l.fault()
		for range 1 + l.dice.IntN(2) {
			l.trade()
			l.Wait(l.dice.Between(0, simhost.OneOf(l.dice, time.Second, 30*time.Second, 5*time.Minute)))
			if l.dice.Chance(0.3) {
				l.mishap()
			}
		}
		l.judge.auditSome(5)
	}
}

// fault spoils the link or the receiver.
func (l *life) fault() {
	w, m := l.usualLink, mood{}
	switch l.dice.IntN(13) {
	case 0:
		w.Delay = l.dice.Between(time.Second, 9*time.Second)
	case 1:
		w.Rate = simhost.OneOf(l.dice, simhost.ThinLink, simhost.ThinLink/8)
	case 2:
		w.Loss = simhost.OneOf(l.dice, 0.02, 0.1, 0.3)
	case 3:
		w.Silent = true
	case 4:
		w.Refused = true
		l.link.Reset()
	case 5, 6:
		if l.box.proxied {
			m.proxy = simhost.OneOf(l.dice, "502 ", "403 Forbidden")
			l.link.Reset()
		} else {
			m.portal = l.box.expects
		}
	case 7:
		m.status = simhost.OneOf(l.dice, 408, 429, 502, 503, 504)
	case 8:
		m.status, m.retryAfter = simhost.OneOf(l.dice, 429, 503), l.dice.Between(time.Second, 3*time.Minute).Truncate(time.Second)
	case 9:
		m.status = simhost.OneOf(l.dice, 301, 401, 404, 500)
	case 10:
		m.work, m.workers, m.turnAway = l.dice.Between(100*time.Millisecond, 3*time.Second), 1+l.dice.IntN(3), l.dice.Chance(0.5)
	case 11:
		m.allow = bucket(l.dice.Between(100*time.Millisecond, time.Minute), 1+l.dice.IntN(20))
	}
	l.Tell("the link has %v; the receiver has %v", w, m)
	l.link.Set(w)
	l.receiver.set(m)
}

// trade is what clients do in a spell.
func (l *life) trade() {
	switch n := 1 + l.dice.IntN(simhost.OneOf(l.dice, 3, 10, 60)); l.dice.IntN(8) {
	case 0, 1, 2:
		l.Tell("%d orders come, and then as many withdrawals", n)
		l.burst(n, "order", welcome, 0)
		l.burst(n, "withdrawal", l.grudge, 0)
	case 3:
		l.Tell("%d withdrawals come, and then as many orders", n)
		l.burst(n, "withdrawal", l.grudge, 0)
		l.burst(n, "order", welcome, 0)
	case 4:
		l.Tell("%d orders trickle in", n)
		l.trickle(n, l.dice.Between(10*time.Millisecond, 3*time.Second), "order", welcome)
	case 5:
		l.Tell("large orders come")
		l.burst(1+n/10, "order", simhost.OneOf(l.dice, welcome, l.grudge), l.dice.IntN(60_000))
	case 6:
		f := simhost.OneOf(l.dice, refused, hangs, busy, postponed)
		l.Tell("an order comes with the fate %q, and %d good ones", f, n)
		l.burst(1, "order", f, 0)
		l.burst(n, "order", welcome, 0)
	case 7:
		l.Tell("older objects change")
		all := l.judge.events(func(e *event) bool { return e.acknowledged })
		for range min(n, len(all)) {
			l.advance(simhost.OneOf(l.dice, all...).object)
		}
	}
}

// mishap befalls the box, or its operator steps in.
func (l *life) mishap() {
	b := l.box
	destination := func(args ...string) {
		l.Tell("orderd destination %v", args)
		b.Command(append([]string{"destination"}, args...)...)
	}
	switch l.dice.IntN(14) {
	case 0, 1, 2, 3, 4:
		l.outage()
	case 5:
		l.setClock()
	case 6:
		l.Tell("a router forgets the connections")
		l.link.Blackhole()
	case 7, 8:
		destination("pause", "hq")
		l.trade()
		l.Wait(l.dice.Between(0, time.Minute))
		destination("resume", "hq")
	case 9, 10:
		l.skip(destination)
	case 11:
		// Unless nothing waits, the judge cannot tell which answers the box has heard.
		if b.standing().Waiting > 0 {
			l.judge.events(func(e *event) bool { e.givenUp = true; return false })
		}
		destination("set", "hq", "--from", "now")
	case 12:
		l.judge.rewound = true
		destination("set", "hq", "--from", "start")
	case 13:
		destination("set", "hq", "--new-secret")
	}
}

// skip gives up on a held event, with the sender paused so that it stays one.
func (l *life) skip(destination func(...string)) {
	if len(l.box.standing().Held) == 0 {
		return
	}
	destination("pause", "hq")
	l.Wait(3 * time.Second)
	if held := l.box.standing().Held; len(held) > 0 {
		id := simhost.OneOf(l.dice, held...).ID
		e := l.judge.events(func(e *event) bool { return e.id == id })[0]
		l.judge.with(func() { e.givenUp = true })
		destination("skip", "hq", id)
	}
	destination("resume", "hq")
}

// outage stops the box for a while, with a clock that may be set at any point.
func (l *life) outage() {
	b, reboots := l.box, l.dice.Chance(0.5)
	perhapsSetClock := func() {
		if l.dice.Chance(0.25) {
			l.setClock()
		}
	}
	perhapsSetClock()
	if l.dice.Chance(0.5) {
		l.Tell("the box crashes")
		b.Crash()
	} else {
		l.Tell("the box is stopped")
		b.Stop()
	}
	l.Wait(l.dice.Between(0, simhost.OneOf(l.dice, time.Second, time.Minute, 2*b.TTL)))
	if reboots {
		l.Tell("it reboots")
		b.Computer.Reboot()
		l.Wait(l.dice.Between(0, 30*time.Second))
	}
	perhapsSetClock()
	if reboots {
		b.clock.resumed()
	}
	l.Tell("it starts")
	b.Start()
	perhapsSetClock()
	l.judge.auditSome(10)
}

func (l *life) setClock() {
	const day = 24 * time.Hour
	wrong := []time.Duration{0, 0, time.Minute, time.Hour, 40 * day, 200 * 365 * day, -time.Minute, -2 * day, time.Until(time.Unix(0, 0))}
	l.box.clock.set(simhost.OneOf(l.dice, wrong...))
}
