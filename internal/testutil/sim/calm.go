package sim

import (
	"fmt"
	"time"
)

// What the manual grants the sender.
const (
	grace   = 2 * time.Minute
	timeout = 15 * time.Second
)

// try is about the time that one attempt at e takes now, alone.
func (l *life) try(e *event) time.Duration {
	const besideTheRequest = 700 // the header, and what orderd adds to the object
	w := l.link.Conditions()
	return 2*w.Delay + w.Takes(besideTheRequest+len(e.object.request)) + w.Takes(200)
}

// patience is the manual's T, with what busy and postponed events may add.
func (l *life) patience() time.Duration {
	owed, t := l.judge.owed(), grace
	var all, postponement time.Duration
	for _, e := range owed {
		if t += 2 * l.try(e); e.object.fate != welcome && e.object.fate != refused && !l.receiver.mended {
			t += grace + 2*timeout
		}
	}
	// The box may not know of all that has arrived.
	events := l.judge.events(func(e *event) bool {
		if all += l.try(e); e.object.fate != postponed || l.receiver.mended {
			postponement = max(postponement, time.Until(e.notBefore))
		}
		return true
	})
	if more := l.box.standing().Waiting - len(owed); more > 0 {
		t += 2 * time.Duration(more) * all / time.Duration(len(events))
	}
	return t + postponement
}

// calm ends the faults. The events that are welcome must arrive, then the refused
// ones must be tried again, and once the receiver is mended all must arrive.
func (l *life) calm() {
	l.Tell("the faults stop")
	l.link.Set(l.usualLink)
	l.receiver.set(mood{})
	j, limit, began := l.judge, l.patience(), time.Now()

	arrived := j.lacking(j.events(func(e *event) bool {
		return e.acknowledged && !e.settled() && j.free(e) && e.refusals == 0 && e.object.fate == welcome
	}), "have not arrived", (*event).settled)
	if l.grudge == refused && l.dice.Chance(0.5) {
		l.Tell("a withdrawal comes every 2 s")
		for n := 0; n < 300 && arrived() != "" && time.Since(began) < limit; n++ {
			l.trickle(1, 2*time.Second, "withdrawal", refused)
		}
	}
	l.Demand("progress", max(0, limit-time.Since(began)), arrived)

	turnedDown := j.events(func(e *event) bool { return e.refusals > 0 && !e.settled() && j.free(e) && e.object.fate != postponed })
	asked := time.Now()
	l.deliverOne()
	l.Demand("second chance", l.patience(), j.lacking(turnedDown, "were not tried again", func(e *event) bool {
		return !e.seen.Before(asked) || e.settled() // a worker may have had it already
	}))

	l.Tell("the receiver is mended")
	limit = l.patience()
	l.receiver.mend(true)
	l.deliverOne()
	l.drain(3 * max(limit, l.patience()))
}

// deliverOne places a good order, which must arrive.
func (l *life) deliverOne() {
	l.Tell("a good order comes")
	l.arrive("progress", l.burst(1, "order", welcome, 0), l.patience())
}

func (l *life) arrive(rule string, events []*event, limit time.Duration) {
	l.Demand(rule, limit, l.judge.lacking(events, "have not arrived", (*event).settled))
}

// drain demands all that was acknowledged, and a list that shows nothing waiting.
func (l *life) drain(limit time.Duration) {
	l.arrive("nothing is lost", l.judge.owed(), limit)
	l.Demand("nothing is lost", limit, func() string {
		if s := l.box.standing(); s.Waiting > 0 || len(s.Held) > 0 {
			return fmt.Sprintf("the list has %d waiting and %d held", s.Waiting, len(s.Held))
		}
		return ""
	})
}

// oldAge lets the hour run out. Retention must then have deleted what it may,
// and nothing else.
func (l *life) oldAge() {
	l.Tell("nothing more happens")
	l.Wait(max(3*time.Minute, time.Hour-l.Elapsed()))
	all := l.judge.creations()
	for _, e := range all {
		if o := e.object; e.givenUp || l.dice.Chance(20/float64(len(all))) {
			l.judge.audit(o)
			l.judge.freed(o)
		}
	}
	l.Wait(0)
}
