package check

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"
)

// play is one situation being played.
type play struct {
	*checker
	ctx      context.Context
	progress func(step string)

	log     []Exchange
	ledger  ledger
	paces   []time.Duration // the time between answers, before each kill
	repeats int             // retries that had to be sent again
	note    string          // for the result
	err     error           // of --count or --run; it ends the run
}

func (p *play) play(s situation, result *Result) {
	p.progress("")
	p.countNow()
	p.openLedger()
	before := p.objects
	var f Finding
	if p.err == nil {
		f = p.confirmed(s.play(p))
	}
	if p.count != nil && p.err == nil && len(p.log) > 0 {
		p.settle()
		if f.Verdict == Unsafe || f.Verdict == Unclear {
			p.countNow()
		} else {
			f = worse(f, p.audit(s.tooMany))
		}
	}
	switch {
	case errors.Is(p.err, errCountFell) && len(p.paces) > 0:
		f = dataLost
	case p.err != nil:
		f = unclear(p.err.Error())
	case p.count != nil && len(p.log) > 0:
		result.Made = new(p.objects - before)
	}
	if f.Verdict != Unsafe { // a fault is explained by its advice
		result.Note = p.note
	}
	result.Finding, result.Received, result.Exchanges = p.cause(f), summarize(p.log), p.log
}

// confirmed keeps a finding that rests on a refusal only if a new key still
// works. A token or a quota that has run out is refused too.
func (p *play) confirmed(f Finding) Finding {
	odd := func(e Exchange) bool { return e.denied() && !e.mismatch() }
	if (f == retryDenied || f.Verdict == Differs && odd(p.log[len(p.log)-1])) && !p.send(p.fresh()).succeeded() {
		return cutOff
	}
	return f
}

// cause gives a finding the name of what explains it.
func (p *play) cause(f Finding) Finding {
	turnedAway := func(e Exchange) bool {
		return slices.Contains([]int{http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusForbidden, http.StatusTooManyRequests}, e.Status)
	}
	var causes []Finding
	switch {
	case f.duplicate():
		causes = []Finding{keyIgnored, keysPerInstance}
	case f == rawBytes || f == nullDistinct || f == inFlight:
		causes = []Finding{retryRefused, retryDenied}
	case f == unexpected && slices.ContainsFunc(p.log, turnedAway):
		return cutOff
	case f == unexpected && slices.ContainsFunc(p.log, func(e Exchange) bool { return e.succeeded() && !e.created() }):
		return answerWithoutID
	}
	if i := slices.IndexFunc(causes, p.report.found); i >= 0 {
		return causes[i]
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
