package check

import (
	"fmt"
	"net/http"
	"strings"
	"time"
)

const firstRetryPause = 20 * time.Millisecond

func (p *play) lostResponse() Finding {
	f := p.round(hiddenDuplicate, p.plainRetry)
	if !f.harmless() {
		return f
	}
	return worse(f, p.dropAnswers(f == retryRefused))
}

// plainRetry keeps the first response, to compare the second with it.
func (p *play) plainRetry() Finding {
	f, first, second := p.reuse(func(*draft) {}, outcomes{sameID: pass, newID: keyIgnored, refused: retryDenied})
	switch {
	case second.conflict():
		return retryRefused
	case f == pass && first.Location != "" && first.Location != second.Location:
		return locationLost
	case f == pass && (first.Status != second.Status || first.Response != second.Response):
		return notOriginal
	case f == keyIgnored && len(p.URLs) > 1 && p.remembers(first):
		return keysPerInstance
	case f == keyIgnored && p.KeyField == "":
		if name := p.headerThatWorks(); name != "" {
			return unclear(fmt.Sprintf("The server ignores %s, but reads a key from %s; give --key-header %[2]s.", p.KeyHeader, name))
		}
	}
	return f
}

// remembers says whether the instance that answered first knows its key.
func (p *play) remembers(first Exchange) bool {
	second := p.resend(first, first.draft)
	replayed := second.created() && second.ID == first.ID
	return replayed || second.conflict() || second.mismatch()
}

// headerThatWorks tries the other names that keys commonly go by.
func (p *play) headerThatWorks() string {
	for _, name := range []string{keyHeader, "X-Idempotency-Key", "X-Request-Id", "Request-Id"} {
		if strings.EqualFold(name, p.KeyHeader) {
			continue
		}
		d := p.fresh()
		d.KeyHeader = name
		first := p.send(d)
		if first.created() && p.remembers(first) {
			return name
		}
	}
	return ""
}

func (p *play) refusesRetries() bool {
	return p.conflicts || p.report.found(retryRefused) || p.report.found(retryDenied)
}

// retry sends each request again until it gets a result, as a client would, and returns
// those results. If the server refuses every retry, then a refusal is its result.
func (p *play) retry(requests []Exchange, refusesRetries bool) ([]Exchange, Finding) {
	settled := func(e Exchange) bool { return e.created() || (refusesRetries && e.refused()) }
	var answers []Exchange
	f := pass
	for _, request := range requests {
		e, onTheWay := p.retryUntil(request, settled)
		if !settled(e) {
			return answers, p.judgeUnsettled(e)
		}
		answers = append(answers, e)
		if onTheWay == retryDenied {
			f = retryDenied
		} else {
			f = worse(f, onTheWay)
		}
	}
	return answers, f
}

// retryUntil retries with backoff until the answer is settled, or --patience is over.
// It returns the last answer, and a finding for the refusals before it.
func (p *play) retryUntil(request Exchange, settled func(Exchange) bool) (Exchange, Finding) {
	f := pass
	e := p.send(p.again(request))
	deadline := time.Now().Add(p.Patience)
	pause := firstRetryPause
	for !settled(e) && p.ctx.Err() == nil {
		if e.denied() {
			f = retryDenied
		} else if e.refused() {
			f = worse(f, blockedAWhile)
		}
		p.sleep(min(pause, time.Until(deadline)))
		lastTry := !time.Now().Before(deadline) // decided first, so that one try starts after the deadline
		p.repeats++
		e = p.send(p.again(e))
		if lastTry {
			break
		}
		pause = min(2*pause, p.Patience/4)
	}
	return e, f
}

// judgeUnsettled finds out whether it is the key that keeps a retry from succeeding.
func (p *play) judgeUnsettled(e Exchange) Finding {
	if e.Status == http.StatusTooManyRequests || e.succeeded() {
		return unexpected
	}
	if p.worksAfresh(e.draft) {
		return keyBlocked
	}
	return unexpected
}
