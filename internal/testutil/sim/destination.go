package sim

import (
	"time"

	"orderd/internal/testutil/simhost"
)

const maxDestinations = 2

// destination is a receiver, and the link over which the box reaches it.
type destination struct {
	name      string
	index     int  // in life.destinations, and in each event's receipts
	expects   bool // it was added with --expect
	link      *simhost.Link
	usualLink simhost.Conditions
	receiver  *receiver
}

func (l *life) addDestination(name, dir string) *destination {
	d := &destination{
		name:      name,
		index:     len(l.destinations),
		expects:   l.dice.Chance(0.5),
		usualLink: drawLink(l.dice),
	}
	d.receiver = newReceiver(l, d, dir)
	d.link = simhost.NewLink(simhost.NewDice(l.seed, uint64(linkStream+d.index)), d.usualLink, d.receiver.accept)
	l.destinations = append(l.destinations, d)
	return d
}

// drawLink draws the conditions of a link while it has no fault.
func drawLink(dice simhost.Dice) simhost.Conditions {
	return simhost.OneOf(dice,
		simhost.Conditions{Delay: time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond},
		simhost.Conditions{Delay: 400 * time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond, Rate: simhost.ThinLink},
	)
}

// heal ends the faults of the link and the receiver.
func (d *destination) heal() {
	d.link.Set(d.usualLink)
	d.receiver.set(behavior{})
}

// requestTime is about the time that one attempt at e takes now, alone.
func (d *destination) requestTime(e *event) time.Duration {
	const (
		requestOverhead = 700 // the header, and what orderd adds to the object
		answerBytes     = 200
	)
	c := d.link.Conditions()
	return 2*c.Delay + c.Takes(requestOverhead+len(e.object.request)) + c.Takes(answerBytes)
}

// oneAtATime is how long events take if each waits for the answer to the one before.
func (d *destination) oneAtATime(events []*event, work time.Duration) time.Duration {
	var total time.Duration
	for _, e := range events {
		total += d.requestTime(e) + work
	}
	return total
}
