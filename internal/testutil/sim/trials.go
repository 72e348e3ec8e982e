package sim

import (
	"slices"
	"strings"
	"time"

	"orderd/internal/testutil/simhost"
)

// trial puts one of the sender's promises to a box for which nothing waits.
func (l *life) trial() {
	l.link.Set(simhost.Conditions{Delay: l.dice.Between(time.Millisecond, 50*time.Millisecond)})
	l.receiver.set(mood{})
	l.Wait(grace) // in which the sender forgets the last rate limit
	if l.dice.Chance(0.5) {
		l.burst(40, "order", welcome, 0) // so that the sender is used to a good link
		l.drain(l.patience())
	}
	simhost.OneOf(l.dice,
		l.thinLink, l.thinLink, l.fewWorkers, l.fewWorkers, l.rateLimit, l.rateLimit,
		l.largestEvent, l.quiet, l.quiet, l.retryAfter, l.freshRoute, l.manyRefused, l.someHang, l.fullDisk, l.wrongDate,
	)()
	l.Tell("the trial is over")
	l.link.Set(simhost.Conditions{Delay: time.Millisecond})
	l.receiver.set(mood{})
	l.arrive("progress", l.judge.events(func(e *event) bool { return e.acknowledged && e.refusals == 0 }), l.patience())
	l.drain(3 * l.patience())
}

// keepsPace demands a backlog in time, in few requests, and with none listed as held.
func (l *life) keepsPace(backlog []*event, limit time.Duration, requestsEach float64) {
	began, arrived := time.Now(), l.judge.lacking(backlog, "have not arrived", (*event).settled)
	look := began
	l.Demand("pace", limit, func() string {
		if time.Since(look) > limit/10 {
			if look = time.Now(); len(l.box.standing().Held) > 0 {
				l.Fail("pace", "good events are listed as held")
			}
		}
		return arrived()
	})
	if n := l.judge.requestsSince(began); float64(n) > requestsEach*float64(len(backlog)) {
		l.Fail("pace", "%d events took %d requests", len(backlog), n)
	}
}

func (l *life) oneAtATime(backlog []*event, work time.Duration) (total time.Duration) {
	for _, e := range backlog {
		total += l.try(e) + work
	}
	return total
}

func (l *life) thinLink() {
	w := simhost.Conditions{Delay: l.dice.Between(10*time.Millisecond, 300*time.Millisecond), Rate: simhost.OneOf(l.dice, simhost.ThinLink, 4*simhost.ThinLink)}
	small, large := simhost.OneOf(l.dice, 0, 2000, 5000), simhost.OneOf(l.dice, 0, 0, 60_000)
	l.Tell("trial: a backlog of orders with %d bytes, and a few with %d, over a link with %v", small, large, w)
	l.link.Set(w)
	backlog := slices.Concat(l.burst(60, "order", welcome, small), l.burst(8, "order", welcome, large), l.burst(12, "order", welcome, small))
	l.keepsPace(backlog, l.oneAtATime(backlog, 0)*3/2, 1.25)
}

func (l *life) fewWorkers() {
	m := mood{workers: 1, work: l.dice.Between(100*time.Millisecond, simhost.OneOf(l.dice, time.Second, 12*time.Second)), turnAway: l.dice.Chance(0.5)}
	l.Tell("trial: a backlog for a receiver with %v", m)
	l.receiver.set(m)
	backlog := l.burst(80, "order", welcome, 0)
	l.keepsPace(backlog, l.oneAtATime(backlog, m.work)*3/2, 1.25)
}

func (l *life) rateLimit() {
	const orders = 120 // finding the limit takes some 60 requests, however short the backlog
	interval := l.dice.Between(100*time.Millisecond, simhost.OneOf(l.dice, time.Second, time.Second, 30*time.Second))
	burst, kind := simhost.OneOf(l.dice, 1, 2, 5, 20), l.dice.IntN(2)
	var backlog []*event
	if l.dice.Chance(0.3) {
		l.Tell("the receiver is away while a backlog gathers")
		l.receiver.set(mood{status: 503})
		backlog = l.burst(orders, "order", welcome, 0)
		l.Wait(l.dice.Between(time.Second, 5*time.Minute))
	}
	m := mood{allow: []func(time.Duration, int) func() bool{bucket, quota}[kind](interval, burst)}
	if l.dice.Chance(0.2) {
		m.retryAfter = (interval + time.Second/2).Round(time.Second)
	}
	l.Tell("trial: a backlog under a %s of one each %s, %d at a time; Retry-After %s", []string{"bucket", "quota"}[kind], interval, burst, m.retryAfter)
	l.receiver.set(m)
	if back := time.Now(); backlog == nil {
		backlog = l.burst(orders, "order", welcome, 0)
	} else {
		for l.judge.requestsSince(back) == 0 && time.Since(back) < grace {
			l.Wait(100 * time.Millisecond)
		}
	}
	l.keepsPace(backlog, 2*time.Duration(len(backlog))*max(interval, m.retryAfter), 2.5)
}

func (l *life) largestEvent() {
	l.Tell("trial: the largest event over a thin link")
	l.link.Set(simhost.Conditions{Delay: 300 * time.Millisecond, Rate: simhost.ThinLink})
	if o := l.place("order", welcome, strings.Repeat("\x80", 65_000)); o != nil { // each byte becomes three
		l.arrive("size", o.events, grace)
	}
}

func (l *life) quiet() {
	status, n := simhost.OneOf(l.dice, 0, 429, 503, 401, 500), simhost.OneOf(l.dice, 1, 5, 60)
	away := l.dice.Between(time.Second, simhost.OneOf(l.dice, time.Minute, 20*time.Minute))
	l.Tell("trial: %d orders, for a receiver that answers %d for %s", n, status, away)
	usual := l.link.Conditions()
	if l.receiver.set(mood{status: status}); status == 0 {
		l.link.Set(simhost.Conditions{Silent: true})
	}
	backlog := l.burst(n, "order", welcome, 0)
	l.Wait(away)
	const settling = 5 * time.Minute
	if quiet := away - settling; quiet > 0 {
		if got := l.judge.requestsSince(time.Now().Add(-quiet)); got > 1+int(quiet/time.Minute) {
			l.Fail("quiet", "%d requests in the last %s", got, quiet)
		}
	}
	l.link.Set(usual)
	l.receiver.set(mood{})
	limit := min(away*5/4, time.Minute) + 2*time.Second
	if status == 0 {
		limit += timeout // for the request that is under way
	}
	l.Demand("quiet", limit, func() (missing string) {
		l.judge.with(func() {
			if !slices.ContainsFunc(backlog, (*event).settled) && len(backlog) > 0 {
				missing = "the receiver has not been found"
			}
		})
		return missing
	})
}

func (l *life) retryAfter() {
	status, pause := simhost.OneOf(l.dice, 429, 503), l.dice.Between(3*time.Minute, 10*time.Minute).Truncate(time.Second)
	l.Tell("trial: one order is answered %d with a Retry-After of %s", status, pause)
	l.receiver.set(mood{status: status, retryAfter: pause})
	first := l.burst(1, "order", welcome, 0)
	l.Demand("progress", grace, l.judge.lacking(first, "were not tried", func(e *event) bool { return !e.seen.IsZero() }))
	l.receiver.set(mood{})
	l.Wait(time.Second)
	told, others := time.Now(), l.burst(10, "order", welcome, 0)
	if status != 429 {
		l.arrive("Retry-After", others, grace)
	}
	for _, e := range first {
		l.Wait(time.Until(e.notBefore) - time.Millisecond)
		if n := l.judge.requestsSince(told); e.seen.After(told) || status == 429 && n > 0 {
			l.Fail("Retry-After", "a request came too early")
		}
	}
}

func (l *life) freshRoute() {
	moves := l.dice.Chance(0.5)
	l.Tell("trial: the connections go stale; the receiver has moved: %v", moves)
	l.burst(60, "order", welcome, 0)
	l.drain(l.patience())
	if moves {
		l.receiver.moves.Add(1)
	} else {
		l.link.Blackhole()
	}
	l.arrive("fresh route", l.burst(10, "order", welcome, 0), grace)
}

// manyRefused goes to the limit, in the few lives that can afford it.
func (l *life) manyRefused() {
	n := 70
	if l.dice.Chance(0.1) {
		n = 1000
	}
	l.Tell("trial: %d orders are refused, and a good one is behind them", n)
	l.receiver.mend(false)
	l.burst(n, "order", refused, 0)
	l.deliverOne()
	l.Wait(l.dice.Between(time.Minute, 3*time.Minute))
	l.Tell("another good order meets a moment of 500s")
	l.receiver.set(mood{status: 500})
	unlucky := l.burst(1, "order", welcome, 0)
	l.Wait(time.Second)
	l.receiver.set(mood{})
	l.arrive("turns", unlucky, l.patience())
	l.receiver.mend(true)
	l.deliverOne()
}

// someHang has enough events hang that one of them is always due again.
func (l *life) someHang() {
	n := 4 + l.dice.IntN(4)
	l.Tell("trial: %d orders get no answer, and a backlog is behind them", n)
	l.receiver.mend(false)
	l.receiver.set(mood{status: 503})
	l.burst(n, "order", hangs, 0)
	backlog := l.burst(150, "order", welcome, 0)
	l.receiver.set(mood{})
	l.arrive("progress", backlog, l.patience())
	l.receiver.mend(true)
}

// fullDisk moves the box to a small disk, and lets a backlog fill that.
func (l *life) fullDisk() {
	b := l.box
	l.Tell("trial: the receiver is away until a disk of %d bytes is full", smallDisk)
	b.Stop()
	b.Computer.SetDiskSize(smallDisk)
	defer b.Computer.SetDiskSize(simhost.LargeDisk)
	b.Start()
	l.receiver.set(mood{status: 503})
	padding := strings.Repeat("x", 60_000)
	var last *object
	for o := l.place("order", welcome, padding); o != nil; o = l.place("order", welcome, padding) {
		last = o
		l.Wait(l.dice.Between(0, 100*time.Millisecond))
	}
	if l.dice.Chance(0.5) {
		l.outage()
	}
	l.judge.auditSome(10)
	l.Tell("the receiver returns")
	l.receiver.set(mood{})
	l.drain(l.patience())
	if b.Retain == 0 || last == nil {
		return
	}
	least, _ := b.clock.since(last.changed)
	l.Wait(max(0, max(b.Retain, b.RetainOpen)-least) + 3*time.Minute)
	if l.judge.freed(last); l.place("order", welcome, padding) == nil {
		l.Fail("disk", "the box has not freed itself")
	}
}

// wrongDate gives keys that are new every chance to end early.
func (l *life) wrongDate() {
	l.Tell("trial: orders between stops")
	for range 3 {
		placed := l.burst(2, "order", welcome, 0)
		l.outage()
		for _, e := range placed {
			l.judge.audit(e.object)
		}
	}
}
