package sim

import (
	"net/http"
	"strings"
	"time"

	"orderd/internal/testutil/simhost"
)

// trial puts one promise to a box for which nothing waits.
type trial struct {
	// run gets the status with which its receiver is to fail requests.
	run func(l *life, status int)

	needsArchive   bool // a second destination
	needsRetention bool
}

// trials lists them all. Those of the sender's pace are in pacing.go.
func trials() []trial {
	return []trial{
		{run: (*life).receiverDown},
		{run: (*life).randomFailures},
		{run: (*life).fewWorkers},
		{run: (*life).thinLink},
		{run: (*life).rateLimited},
		{run: (*life).someAlwaysFail},
		{run: (*life).retryAfter},
		{run: (*life).someHang},
		{run: (*life).staleConnections},
		{run: (*life).largestEvent},
		{run: (*life).racesAndFailedCommits},
		{run: (*life).oneDestinationLags, needsArchive: true, needsRetention: true},
		{run: (*life).fullDisk},
		{run: (*life).wrongClocks},
	}
}

// FullRound is how many consecutive seeds it takes to run every trial twice: with a
// status that means busy, and with one that means refused.
func FullRound() uint64 { return 2 * uint64(len(trials())) }

func trialFor(seed uint64) trial {
	all := trials()
	return all[seed%uint64(len(all))]
}

func (l *life) runTrial(t trial) {
	for _, d := range l.destinations {
		d.usualLink = simhost.Conditions{Delay: l.dice.Between(time.Millisecond, 50*time.Millisecond)}
		d.heal()
		d.link.Reset() // which drops any request that the storm has left on its way
		d.receiver.checksAge.Store(true)
		l.rotateSecret(d) // like any command, this ends the backoffs
	}
	l.Wait(rotationTime)
	if l.dice.Chance(0.5) {
		l.Tell("40 orders open the sender's window")
		l.goodOrders(40)
		l.drain(l.hq, resumeTime)
	}

	busy := l.seed%FullRound() < FullRound()/2
	t.run(l, l.failingStatus(busy))

	l.Tell("the trial is over")
	for _, d := range l.destinations {
		d.heal()
		d.receiver.setMended(true)
		l.retryAndDrain(d)
	}
}

// retryAfter: with a 429 it stops the destination, and with another status one event.
func (l *life) retryAfter(status int) {
	l.retryAfterWith(http.StatusTooManyRequests)
	l.retryAfterWith(status)
}

func (l *life) retryAfterWith(status int) {
	pause := l.dice.Between(150*time.Second, 4*time.Minute).Truncate(time.Second)
	l.Tell("trial: one order is answered %d with a Retry-After of %s", status, pause)
	l.hq.receiver.set(behavior{failureRate: 1, status: status, retryAfter: pause})
	first := l.goodOrders(1)[0]
	l.Wait(2 * time.Second)
	told := l.judge.receipt(l.hq, first)
	if told.lastSeen.IsZero() {
		l.Fatal("progress", "%v was not tried", first)
	}

	l.hq.heal()
	requests := l.judge.requestCount(l.hq)
	others := l.goodOrders(10)
	if status != http.StatusTooManyRequests {
		l.demandArrival("Retry-After", l.hq, others, resumeTime)
		requests += len(others)
	}
	l.Wait(time.Until(told.notBefore) - time.Millisecond)
	if early := l.judge.requestCount(l.hq) - requests; early > 0 {
		l.Fatal("Retry-After", "%d requests came too early", early)
	}
	l.demandArrival("Retry-After", l.hq, append(others, first), resumeTime)
}

// staleConnections: sending moves on from connections that lead nowhere, or to an old address.
func (l *life) staleConnections(int) {
	for _, moves := range []bool{true, false} {
		l.Tell("trial: the connections go stale; the receiver has moved: %v", moves)
		l.goodOrders(40)
		l.drain(l.hq, resumeTime)
		if moves {
			l.hq.receiver.moves.Add(1)
		} else {
			l.hq.link.Blackhole()
		}
		l.demandArrival("fresh connections", l.hq, l.goodOrders(10), resumeTime)
	}
}

// largestEvent: the timeout leaves time for it on the thinnest link.
func (l *life) largestEvent(int) {
	l.Tell("trial: the largest event over a thin link")
	l.hq.link.Set(simhost.Conditions{Delay: 300 * time.Millisecond, Rate: simhost.ThinLink})
	o := l.place("order", accepted, strings.Repeat("\x80", 65_000)) // each byte becomes three
	l.demandArrival("size", l.hq, o.events, resumeTime)
}

// racesAndFailedCommits: each key makes one object, and what is acknowledged is kept.
func (l *life) racesAndFailedCommits(int) {
	l.Tell("trial: races, and then races while commits fail")
	for range 5 {
		l.race()
	}
	l.failCommits()
	defer l.box.commits.setFailRate(0)
	for range 5 {
		l.race()
		for _, e := range l.goodOrders(4) {
			l.advance(e.object)
			l.audit(e.object)
		}
		l.Wait(l.dice.Between(0, 3*time.Second))
	}
}

// oneDestinationLags: a destination that is paused or down holds up no other, and
// retention keeps all that it is still owed.
func (l *life) oneDestinationLags(status int) {
	first := l.dice.IntN(2)
	lagging := l.destinations[first]
	other := l.destinations[1-first]
	for _, paused := range []bool{true, false} {
		l.Tell("trial: %s gets nothing for longer than retention keeps an order", lagging.name)
		if paused {
			l.box.operate("pause", lagging)
		} else {
			lagging.receiver.set(behavior{failureRate: 1, status: status})
		}
		l.Wait(2 * time.Second)

		orders := l.goodOrders(6)
		for _, e := range orders[3:] {
			l.advance(e.object)
			l.advance(e.object) // which finishes it
		}
		l.drain(other, 10*time.Second)
		l.outlastRetention()
		for _, e := range orders {
			l.audit(e.object)
		}
		lagging.heal()
		l.retryAndDrain(lagging)
	}
	l.skipUnfinished(lagging, status)
}

// skipUnfinished gives up on the only event of an order. The box then has an order that
// d never got, and oldAge demands that retention keeps it.
func (l *life) skipUnfinished(d *destination, status int) {
	const commandTime = 3 * time.Second // for the sender to save a failure, or to obey a command
	l.Tell("%s fails an order, and its event is skipped", d.name)
	d.receiver.set(behavior{failureRate: 1, status: status})
	skipped := l.goodOrders(1)
	l.Wait(commandTime)
	l.judge.giveUp(d, skipped)
	l.box.operate("skip", d, skipped[0].expectedID())
	l.Wait(commandTime)
}

// fullDisk: a backlog fills a small disk, loses nothing, and is deleted once it is delivered.
func (l *life) fullDisk(status int) {
	const smallDisk = 16 << 20
	b := l.box
	l.Tell("trial: hq answers %d until a disk of %d bytes is full", status, smallDisk)
	b.Stop()
	b.Computer.SetDiskSize(smallDisk)
	defer b.Computer.SetDiskSize(simhost.LargeDisk)
	b.Start()

	l.hq.receiver.set(behavior{failureRate: 1, status: status})
	padding := strings.Repeat("x", 60_000)
	var last *object
	for {
		o := l.place("order", accepted, padding)
		if o == nil {
			break
		}
		last = o
		l.Wait(l.dice.Between(0, 100*time.Millisecond))
	}
	if l.dice.Chance(0.5) {
		l.outage()
	}
	l.auditSome(10)

	l.Tell("hq is back")
	l.hq.heal()
	for _, d := range l.destinations {
		l.drain(d, l.backlogTime(d))
	}
	if b.Retain == 0 || last == nil {
		return
	}
	l.outlastRetention()
	l.auditDeletion(last)
	if l.place("order", accepted, padding) == nil {
		l.Fatal("disk", "the box has not freed itself")
	}
}

// wrongClocks: no stop, reboot or setting of the clock ends a new key early.
func (l *life) wrongClocks(int) {
	l.Tell("trial: orders between stops")
	for range 3 {
		orders := l.goodOrders(2)
		l.outage()
		for _, e := range orders {
			l.audit(e.object)
		}
	}
}
