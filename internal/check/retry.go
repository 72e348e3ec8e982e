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
	f, first, second := p.reuse(func(*draft) {}, outcomes{pass, keyIgnored, retryDenied})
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
	return second.created() && second.ID == first.ID || second.conflict() || second.mismatch()
}

// headerThatWorks tries the other names that keys commonly go by.
func (p *play) headerThatWorks() string {
	for _, name := range []string{keyHeader, "X-Idempotency-Key", "X-Request-Id", "Request-Id"} {
		if strings.EqualFold(name, p.KeyHeader) {
			continue
		}
		d := p.fresh()
		d.KeyHeader = name
		if first := p.send(d); first.created() && p.remembers(first) {
			return name
		}
	}
	return ""
}

func (p *play) refusesRetries() bool {
	return p.conflicts || p.report.found(retryRefused) || p.report.found(retryDenied)
}

// retry sends each request again until it gets a result, as a client would. If
// the server refuses every retry, then a refusal is its result.
func (p *play) retry(requests []Exchange, refusesRetries bool) (answers []Exchange, _ Finding) {
	settled := func(e Exchange) bool { return e.created() || refusesRetries && e.refused() }
	f := pass
	for _, e := range requests {
		e = p.send(p.again(e))
		// The last try starts once the patience is over.
		end, pause := time.Now().Add(p.Patience), firstRetryPause
		for last := false; !settled(e) && !last && p.ctx.Err() == nil; pause = min(2*pause, p.Patience/4) {
			if e.denied() {
				f = retryDenied
			} else if e.refused() {
				f = worse(f, blockedAWhile)
			}
			p.sleep(min(pause, time.Until(end)))
			last = !time.Now().Before(end)
			p.repeats++
			e = p.send(p.again(e))
		}
		switch {
		case settled(e):
			answers = append(answers, e)
		case e.Status != http.StatusTooManyRequests && !e.succeeded() && p.worksAfresh(e.draft):
			return answers, keyBlocked
		default:
			return answers, unexpected
		}
	}
	return answers, f
}
