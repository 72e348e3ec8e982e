package check

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	racers        = 16
	races         = 3               // a race can come out right by luck
	duels         = 50              // races of one request for each instance, which arrive closer together
	lineUpTimeout = 2 * time.Second // for all racers to connect
)

func (p *play) raceOfOne() Finding { return p.races(p.Body) }

func (p *play) raceOfTwo() Finding {
	f := p.races(p.OtherBody)
	if f.Verdict == Unsafe && p.report.found(payloadInKey) && !p.report.found(f) {
		return payloadInKey // two payloads make two objects even without a race
	}
	return f
}

// races sends one key with the usual body and with rival, which may be the same.
func (p *play) races(rival string) Finding {
	sizes := slices.Repeat([]int{racers}, races)
	if len(p.URLs) > 1 {
		sizes = append(sizes, slices.Repeat([]int{len(p.URLs)}, duels)...)
		p.note = fmt.Sprintf("Each key is one race: %d of %d requests, then %d of one request for each instance.", races, racers, duels)
	}
	tooMany := hiddenDuplicate
	if p.noID() && !p.report.found(hiddenDuplicate) {
		tooMany = checkThenInsert
	}
	return p.round(tooMany, func() Finding {
		worst := pass
		for _, size := range sizes {
			answers := p.race(p.racingDrafts(size, rival))
			worst = worse(worst, judgeRace(answers))
			if !worst.harmless() && worst != raceErrors {
				break
			}
		}
		return worst
	})
}

// racingDrafts makes n requests on one new key, spread over the instances. Every second
// one has the body rival.
func (p *play) racingDrafts(n int, rival string) []draft {
	drafts := slices.Repeat([]draft{p.fresh()}, n)
	for i := range drafts {
		drafts[i].instance = i * len(p.URLs) / n
		if i%2 == 1 {
			drafts[i].template = rival
		}
	}
	return drafts
}

// race sends the requests together: each holds its body back until all are connected.
func (p *play) race(requests []draft) []Exchange {
	var connected, done sync.WaitGroup
	connected.Add(len(requests))
	start, release := context.WithTimeout(p.ctx, lineUpTimeout)
	defer release()
	answers := make([]Exchange, len(requests))
	for i, d := range requests {
		done.Go(func() {
			ready := sync.OnceFunc(connected.Done)
			defer ready() // also if it cannot connect
			answers[i] = p.exchange(d, func() {
				ready()
				<-start.Done()
			})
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
	ids := map[string]bool{}
	instances := map[int]bool{}
	for _, e := range answers {
		if e.created() {
			ids[e.ID] = true
			instances[e.instance] = true
		}
	}
	some := func(match func(Exchange) bool) bool { return slices.ContainsFunc(answers, match) }
	switch {
	case len(ids) > len(instances):
		return checkThenInsert
	case len(ids) > 1:
		return lockInProcess
	case some(func(e Exchange) bool { return e.created() && e.Body != winner.Body }):
		return payloadIgnored
	case some(Exchange.failed):
		return raceErrors
	case !winner.created() || some(func(e Exchange) bool { return !e.created() && !e.refused() }):
		return unexpected
	case some(func(e Exchange) bool { return e.denied() && e.Body == winner.Body }):
		return retryDenied
	case some(func(e Exchange) bool { return e.refused() && e.Body == winner.Body }):
		return inFlight
	case some(func(e Exchange) bool { return e.refused() && !e.mismatch() }):
		return otherStatus
	}
	return pass
}
