package check

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"
)

const (
	racers        = 16
	races         = 3               // a race can come out right by luck
	lineUpTimeout = 2 * time.Second // for all racers to connect
)

func (p *play) raceOfOne() Finding { return p.races(p.Body) }

func (p *play) raceOfTwo() Finding {
	f := p.races(p.OtherBody)
	if f == checkThenInsert && p.report.found(payloadInKey) && !p.report.found(checkThenInsert) {
		return payloadInKey // two payloads make two objects even without a race
	}
	return f
}

// races sends one key with the usual body and with rival, which may be the same.
func (p *play) races(rival string) Finding {
	worst := pass
	for i := 0; i < races && worst.Verdict != Unsafe; i++ {
		requests := slices.Repeat([]Exchange{p.fresh()}, racers)
		for i := 1; i < racers; i += 2 {
			requests[i].Body = rival
		}
		worst = worse(worst, judgeRace(p.race(requests)))
	}
	return worst
}

// race sends the requests together: each holds its body back until all are connected.
func (p *play) race(requests []Exchange) []Exchange {
	var connected, done sync.WaitGroup
	connected.Add(len(requests))
	start, release := context.WithTimeout(p.ctx, lineUpTimeout)
	defer release()
	answers := make([]Exchange, len(requests))
	for i, e := range requests {
		done.Go(func() {
			ready := sync.OnceFunc(connected.Done)
			defer ready()
			answers[i] = p.exchange(e, func() { ready(); <-start.Done() })
		})
	}
	connected.Wait()
	release()
	done.Wait()
	p.log = append(p.log, answers...)
	return answers
}

func judgeRace(answers []Exchange) Finding {
	var winner Exchange
	if i := slices.IndexFunc(answers, Exchange.created); i >= 0 {
		winner = answers[i]
	}
	some := func(match func(Exchange) bool) bool { return slices.ContainsFunc(answers, match) }
	switch {
	case some(func(e Exchange) bool { return e.created() && e.ID != winner.ID }):
		return checkThenInsert
	case some(func(e Exchange) bool { return e.created() && e.Body != winner.Body }):
		return payloadIgnored
	case some(Exchange.failed):
		return raceErrors
	case !winner.created() || some(func(e Exchange) bool { return !e.created() && !e.refused() }):
		return unexpected
	case some(func(e Exchange) bool { return e.refused() && e.Body == winner.Body }):
		return inFlight
	case some(func(e Exchange) bool { return e.refused() && e.Status != http.StatusUnprocessableEntity }):
		return otherStatus
	}
	return pass
}
