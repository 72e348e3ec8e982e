package sim

import (
	"fmt"
	"time"
)

// The bounds that the manual gives.
const (
	resumeTime      = 2 * time.Minute  // for delivery to resume once a receiver is back
	newEventTime    = 5 * time.Minute  // for a new event to pass those that always fail
	maxEventBackoff = 10 * time.Minute // between the tries of an event that fails
)

// calm ends the faults. A new order must pass the events that always fail, and once
// the receiver is mended, every event must arrive.
func (l *life) calm() {
	l.Tell("the faults stop, and a good order comes")
	for _, d := range l.destinations {
		d.heal()
	}
	order := l.goodOrders(1)
	for _, d := range l.destinations {
		l.demandArrival("progress", d, order, newEventTime+l.backlogTime(d))
	}

	l.Tell("hq is mended")
	l.hq.receiver.setMended(true)
	for _, d := range l.destinations {
		if l.dice.Chance(0.2) {
			l.drain(d, maxEventBackoff+l.backlogTime(d))
		} else {
			l.retryAndDrain(d)
		}
	}
}

// backlogTime is how long d may take for what waits, after any fault: the time to resume,
// twice the time to send each event alone, and what is left of any Retry-After.
func (l *life) backlogTime(d *destination) time.Duration {
	all := l.judge.acknowledged()
	owed := l.judge.unsettled(d, all)
	sending := d.oneAtATime(owed, 0)
	// The box sends an event again if it missed the answer, or was told to start over.
	if l.box.list(d).Waiting > len(owed) {
		sending = d.oneAtATime(all, 0)
	}
	var retryAfter time.Duration
	for _, e := range all {
		retryAfter = max(retryAfter, time.Until(l.judge.receipt(d, e).notBefore))
	}
	return resumeTime + 2*sending + retryAfter
}

func (l *life) demandArrival(rule string, d *destination, events []*event, limit time.Duration) {
	l.Demand(rule, limit, func() string { return l.judge.missing(d, events) })
}

// retryAndDrain is drain after a command, which has every failing event tried at once.
func (l *life) retryAndDrain(d *destination) {
	if l.box.list(d).Waiting > 0 {
		l.box.operate("resume", d)
	}
	l.drain(d, l.backlogTime(d))
}

// drain demands all that was acknowledged, and then a list that shows nothing waiting.
func (l *life) drain(d *destination, limit time.Duration) {
	l.demandArrival("nothing is lost", d, l.judge.acknowledged(), limit)
	l.Demand("nothing is lost", limit, func() string {
		list := l.box.list(d)
		if list.Waiting == 0 && len(list.Held) == 0 {
			return ""
		}
		return fmt.Sprintf("the list has %d waiting and %d held for %s", list.Waiting, len(list.Held), d.name)
	})
}
