package check

import (
	"context"
	"errors"
	"slices"
	"time"
)

// play is one situation being played.
type play struct {
	*checker
	ctx      context.Context
	progress func(step string)

	log     []Exchange // all that this situation has sent
	ledger  ledger
	paces   []time.Duration // for each kill so far, the time between answers before it
	repeats int             // retries that had to be sent again
	note    string          // for the result
	err     error           // of --count or --run; it ends the run
}

// play plays a situation, and checks its finding against the count.
func (p *play) play(s situation) Result {
	p.progress("")
	p.countNow()
	p.openLedger()
	before := p.objects

	var f Finding
	if p.err == nil {
		f = p.confirmed(s.play(p))
	}
	counted := p.count != nil && len(p.log) > 0
	if counted && p.err == nil {
		p.settle()
		if f.Verdict == Unsafe || f.Verdict == Unclear {
			p.countNow()
		} else {
			f = worse(f, p.audit(s.tooMany))
		}
	}

	result := Result{Situation: s.name, Sent: s.sent, Received: summarize(p.log), Exchanges: p.log}
	afterKill := len(p.paces) > 0
	switch {
	case errors.Is(p.err, errCountFell) && afterKill:
		f = dataLost
	case p.err != nil:
		f = unclear(p.err.Error())
	case counted:
		result.Made = new(p.objects - before)
	}
	if f.Verdict != Unsafe { // a fault is explained by its advice
		result.Note = p.note
	}
	result.Finding = p.cause(f)
	return result
}

// confirmed keeps a finding that rests on a refusal only if a new key still
// works. A token or a quota that has run out is refused too.
func (p *play) confirmed(f Finding) Finding {
	restsOnRefusal := f == retryDenied
	if f.Verdict == Differs {
		last := p.log[len(p.log)-1]
		restsOnRefusal = restsOnRefusal || (last.denied() && !last.mismatch())
	}
	if !restsOnRefusal {
		return f
	}
	if !p.send(p.fresh()).succeeded() {
		return cutOff
	}
	return f
}

// cause replaces a finding with its root cause, if the log or an earlier situation shows one.
func (p *play) cause(f Finding) Finding {
	var causes []Finding
	switch {
	case f.duplicate():
		causes = []Finding{keyIgnored, keysPerInstance}
	case f == rawBytes || f == nullDistinct || f == inFlight:
		causes = []Finding{retryRefused, retryDenied}
	case f == unexpected && slices.ContainsFunc(p.log, Exchange.turnedAway):
		return cutOff
	case f == unexpected && slices.ContainsFunc(p.log, Exchange.lacksID):
		return answerWithoutID
	}
	for _, cause := range causes {
		if p.report.found(cause) {
			return cause
		}
	}
	return f
}

// sleep ends early if the run is interrupted.
func (p *play) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-p.ctx.Done():
	}
}
