package check

import (
	"fmt"
	"math"
	"net/http"
	"runtime"
	"slices"
	"time"
)

// What hang-ups and crashes share: choosing the moment, and retrying afterwards.

const (
	repeatsPerRound = 8  // of retries that get no result, at doubling pauses
	enoughRepeats   = 16 // after these, a situation starts no further round
)

// aim chooses moments, as fractions of the time that a request takes. Every
// second one is spread evenly. The others close in on the commit, because the
// gap between an object and its key, however short, begins there.
type aim struct {
	tries        int
	commit, step float64
}

func (a *aim) moment() float64 {
	if a.tries%2 == 1 {
		return a.commit
	}
	_, spread := math.Modf(float64(a.tries/2) * math.Phi) // each falls in one of the widest gaps left
	return spread
}

// learn takes note of whether the last moment came after the commit.
func (a *aim) learn(committed bool) {
	if a.tries++; a.tries%2 == 1 {
		return
	}
	if committed {
		a.commit = max(0, a.commit-a.step)
	} else {
		a.commit += a.step
	}
	a.step = max(a.step*0.6, 1.0/64)
}

// interruptions plays up to n rounds, each of which interrupts requests at some
// moment and says whether that came after a commit.
func (p *play) interruptions(n int, try func(moment float64) (_ Finding, committed bool)) Finding {
	if p.report.found(keyIgnored) || p.report.found(hiddenDuplicate) {
		return leftOut("Duplicates are made even without this; mend that first.")
	}
	worst, judged := pass, false
	aim := aim{commit: 0.5, step: 0.25}
	for i := 0; i < n && p.goesOn(worst); i++ {
		p.progress(fmt.Sprintf(", %d of %d", i+1, n))
		from, before := len(p.log), p.made
		var committed bool
		f := p.round(keyAfterCommit, func() (f Finding) {
			f, committed = try(aim.moment())
			return f
		})
		// Each key now claims an object. Ids cannot show that one is missing: a
		// refusal has none, and a crash may free an id for another object.
		if missing := countKeys(p.log[from:]) - (p.made - before); missing > 0 && p.count != nil && f.harmless() && p.tally(missing) < missing {
			if f = objectLost; p.report.found(retryRefused) {
				f = keyBlocked
			}
		}
		if f != outlasted {
			worst, judged = worse(worst, f), true
		}
		aim.learn(committed)
	}
	if !judged {
		return outlasted
	}
	return worst
}

func countKeys(log []Exchange) int {
	keys := map[string]bool{}
	for _, e := range log {
		keys[e.Key] = true
	}
	return len(keys)
}

func (p *play) goesOn(f Finding) bool {
	return f.harmless() && p.repeats < enoughRepeats && p.err == nil && p.ctx.Err() == nil
}

func median(times []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(times))[len(times)/2]
}

// waitExactly spins at the end, since a timer can be a millisecond late and a
// whole request can take less.
func (p *play) waitExactly(d time.Duration) {
	end := time.Now().Add(d)
	p.sleep(d - 2*time.Millisecond)
	for time.Now().Before(end) && p.ctx.Err() == nil {
		runtime.Gosched()
	}
}

// retry sends each request again until it gets a result, as a client would. If
// the server refuses every retry, then a refusal is its result.
func (p *play) retry(requests []Exchange, refusesRetries bool) (answers []Exchange, _ Finding) {
	settled := func(e Exchange) bool { return e.created() || refusesRetries && e.refused() }
	f, repeats, pause := pass, 0, p.patience>>repeatsPerRound
	for _, e := range requests {
		e = p.send(e)
		for start := time.Now(); !settled(e) && repeats < repeatsPerRound && time.Since(start) < p.patience; repeats++ {
			if e.refused() {
				f = blockedAWhile
			}
			p.sleep(pause)
			pause *= 2
			p.repeats++
			e = p.send(e)
		}
		switch {
		case settled(e):
			answers = append(answers, e)
		case e.Status != http.StatusTooManyRequests && p.worksAfresh(e):
			return answers, keyBlocked
		default:
			return answers, unexpected
		}
	}
	return answers, f
}
