package delivery

import (
	"slices"
	"time"
)

// An event is listed as held when the fault seems to lie with it rather than with
// the receiver. The label is for operators; it does not change what is sent.
//
// Failing often is no proof, since under a rate limit most requests fail. But there
// first tries fail too, and some retries succeed. So the sign of bad events is a
// streak in which retries only fail and first tries only succeed.
const (
	heldAfterFailedRetries = 10
	heldAfterDeliveries    = 20 // or one for each failing event, if that is fewer

	// At a flaky receiver no streak lasts. There an event is held once it has been
	// overtaken more often than bad luck explains.
	heldAfterOvertaken = 35
)

// evidence decides which events are held.
type evidence struct {
	streak struct{ deliveries, failedRetries int }

	lastDeliveryBegan time.Time
	lastRecovery      time.Time // when an event that had failed was last delivered
}

func (e *evidence) endStreak() {
	e.streak.deliveries = 0
	e.streak.failedRetries = 0
}

func (e *evidence) noteDelivery(a attempt, now time.Time) {
	e.lastDeliveryBegan = later(e.lastDeliveryBegan, a.began)
	if a.object.reason == "" {
		e.streak.deliveries++
		return
	}
	e.lastRecovery = now
	e.endStreak()
}

// noteFailedRetry counts a failed retry, and marks the events that are held.
func (e *evidence) noteFailedRetry(failing []*object) {
	e.streak.failedRetries++
	retriesFail := e.streak.failedRetries >= heldAfterFailedRetries
	othersPass := e.streak.deliveries >= min(len(failing), heldAfterDeliveries)

	// A refusal blames the event, so one delivery after it is enough. That does not
	// hold if some failures have turned out to be transient while others wait.
	refusalsCount := retriesFail && !slices.ContainsFunc(failing, e.outlastedRecovery)

	for _, o := range failing {
		passedOnce := !e.lastDeliveryBegan.Before(o.firstFailedAt)
		switch {
		case retriesFail && othersPass:
			o.held = true
		case refusalsCount && o.refused && passedOnce:
			o.held = true
		case o.overtaken >= heldAfterOvertaken:
			o.held = true
		}
	}
}

// outlastedRecovery says whether o, not yet held, was failing when a retry last succeeded.
func (e *evidence) outlastedRecovery(o *object) bool {
	return !o.held && !e.lastRecovery.Before(o.firstFailedAt)
}
