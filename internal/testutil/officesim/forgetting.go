package officesim

import (
	"time"

	"orderd/internal/testutil/simhost"
)

// Each fault here restores the office at a moment that chance would seldom pick.

func (l *life) restoreOfficeTo(saved officeBackup) {
	l.killOffice()
	for _, running := range l.runningBoxes() {
		l.inspect(running)
	}
	l.rollBackOffice(saved.memory)
	l.restore(l.office.node, saved.backup)
}

// forgetFills restores the office to before it filled two orders. It rejects the
// one that it still holds, and lacks the other.
func (l *life) forgetFills() {
	b := l.healthyBox()
	held := l.send(b, l.newOrder(b.branch))
	l.awaitArrival(held)
	saved := l.backUpOffice()
	l.fill(b, held)
	l.fill(b, l.send(b, l.newOrder(b.branch)))

	l.restoreOfficeTo(saved)
	l.setStatus(held, state{Status: "rejected"})
	if b.Retain > 0 {
		l.interruptRecovery(b)
	}
	// However old the order is by then, the box has had to keep it for the office.
	b.overruled = append(b.overruled, held)
	l.settle()
}

// forgetAnnouncement closes the market of an office that has forgotten a new order.
func (l *life) forgetAnnouncement() {
	b := l.healthyBox()
	saved := l.backUpOffice()
	o := l.send(b, l.newOrder(b.branch))
	l.awaitArrival(o)
	o.acknowledged = l.await(resumesWithin+l.transferTime(), func() bool { return l.statusOf(b).Waiting == 0 })

	l.cutOff(b)
	l.restoreOfficeTo(saved)
	l.setGate("/admin/market", false)
	l.mendLink(b)
	l.awaitArrival(o)
}

// retryOnSuccessor replaces a box once its new order has arrived, and has the client
// retry on the successor, which is cut off. The retry is nil if that replays the order.
func (l *life) retryOnSuccessor(old *box) (b *box, original, retry *taken) {
	original = l.send(old, l.newOrder(old.branch))
	l.awaitArrival(original)
	l.shelve(old)
	b = l.successorOf(old)
	l.installEmpty(b)
	l.cutOff(b)
	return b, original, l.send(b, original.request)
}

// learnVerdict lets a box that is cut off sync just until it shows an object as finished.
func (l *life) learnVerdict(b *box, o *taken) {
	const delay = time.Second
	l.mendLink(b)
	b.Link.Set(simhost.Conditions{Delay: delay})
	for start := time.Now(); !b.memory.seen[o.ID].finished(); l.pass(delay / 2) {
		if time.Since(start) > resumesWithin {
			l.Fatal("down", "the status of %v has not come down", o)
		}
	}
	l.cutOff(b)
}

// cancelBeforeOriginalReturns has a restored office hear of a duplicate and its cancel,
// from a box that has yet to receive the original.
func (l *life) cancelBeforeOriginalReturns() {
	old := l.healthyBox()
	saved := l.backUpOffice()
	l.sendLarge(old)
	b, original, retry := l.retryOnSuccessor(old)
	if retry == nil {
		return
	}
	l.learnVerdict(b, retry)

	l.restoreOfficeTo(saved)
	l.cancel(b, retry)
	l.mendLink(b)
	l.awaitArrival(retry)
	l.bringBack(old)
	l.awaitArrival(original)
	l.settle()
}

// reverseRoles has a restored office meet a retry before its original, and then a box
// that still knows the retry as the duplicate.
func (l *life) reverseRoles() {
	old := l.healthyBox()
	saved := l.backUpOffice()
	b, original, retry := l.retryOnSuccessor(old)
	if retry == nil {
		return
	}
	withUnsentRetry := l.backUpBox(b)
	l.learnVerdict(b, retry)

	l.shelve(b)
	l.restoreOfficeTo(saved)
	l.restoreOnto(l.successorOf(b), withUnsentRetry)
	l.awaitArrival(retry)
	l.bringBack(old)
	l.awaitArrival(original)
	l.bringBack(b)
	l.settle()
}
