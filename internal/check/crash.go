package check

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	kills           = 30
	senders         = 8  // requests under way at a kill
	answersToKill   = 4  // awaited before a kill; they show the server's pace, and their objects must survive
	requestsPerKill = 16 // at most
)

// crashes kills a server under load, starts it again, and retries everything.
// The servers take turns.
func (p *play) crashes() Finding {
	if len(p.servers) == 0 {
		return skipped("--run and --count")
	}
	var cutShort []bool // for each kill, whether a request was under way
	f, judged := p.interruptions("Kills", p.kills, func(moment float64) (Finding, bool) {
		// Each server is killed twice in a row, since aim alternates two kinds of moment.
		killsSoFar := len(p.paces)
		victim := p.servers[killsSoFar/2%len(p.servers)]
		sent := p.killUnderLoad(victim, moment)
		cutShort = append(cutShort, slices.ContainsFunc(sent, Exchange.failed))
		return p.afterCrash(victim, sent)
	})
	if f == pass && !slices.ContainsFunc(judged, func(kill int) bool { return cutShort[kill] }) {
		return unclear("No kill that could be judged came while a request was under way.")
	}
	return f
}

// killUnderLoad kills the server at a moment between one answer and the next. It
// returns all the requests that were sent.
func (p *play) killUnderLoad(victim *server, moment float64) []Exchange {
	answers := make(chan Exchange, requestsPerKill)
	var unsent atomic.Int32
	unsent.Store(requestsPerKill)
	var load sync.WaitGroup
	for i := range senders {
		load.Go(func() {
			// Out of step, so that a kill finds each request at another stage.
			p.sleep(p.latency * time.Duration(i) / senders)
			for unsent.Add(-1) >= 0 {
				answers <- p.exchange(p.fresh(), func() {})
			}
		})
	}

	sent := []Exchange{<-answers}
	start := time.Now()
	for len(sent) < answersToKill {
		sent = append(sent, <-answers)
	}
	p.paces = append(p.paces, time.Since(start)/(answersToKill-1))
	pace := median(p.paces) // of all rounds, so that a moment means the same delay in each
	p.waitExactly(time.Duration(moment * float64(pace)))
	unsent.Store(0)
	p.err = victim.kill(p.ctx, deathTimeout)
	load.Wait()
	close(answers)
	for e := range answers {
		sent = append(sent, e)
	}
	p.log = append(p.log, sent...)
	return sent
}

// afterCrash restarts and retries. It also says whether the crash fell between
// some request's commit and its answer.
func (p *play) afterCrash(victim *server, sent []Exchange) (Finding, bool) {
	if p.err != nil {
		return unexpected, false
	}
	if err := victim.start(p.ctx); err != nil {
		p.err = fmt.Errorf("after a kill, %w", err)
		return unexpected, false
	}
	for _, address := range victim.urls {
		d := sent[0].draft
		d.instance = slices.Index(p.URLs, address)
		p.sendWhenUp(d)
	}
	answered, _ := accountedFor(sent)
	before := p.objects
	p.countNow()
	survived := p.objects - before
	// A retry would make a lost object again under the same id, so look for it first.
	if slices.ContainsFunc(sent, Exchange.namedByKey) {
		f := p.audit(pass)
		if f == objectLost || f == notYetThere {
			return f, false
		}
	}
	retries, f := p.retry(sent, p.refusesRetries())
	madeAgain := 0
	for i, retry := range retries {
		if sent[i].created() && retry.created() && retry.ID != sent[i].ID {
			madeAgain++
		}
	}
	switch {
	case madeAgain > 0 && survived < answered && !p.lags:
		f = objectLost
	case madeAgain > 1 && madeAgain == answered:
		f = keysForgotten
	case madeAgain > 0:
		f = keyAfterCommit
	}
	return f, survived > answered
}
