package check

import (
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"
)

// What hang-ups and crashes share: choosing the moment, round after round.

// aim chooses when to interrupt, as a fraction of the time that a request takes. Every
// second moment is spread evenly. The others search for the commit, because a gap
// between storing an object and storing its key, however short, begins there.
type aim struct {
	tries  int
	commit float64 // the estimate of when the commit is
	step   float64 // by how much the next result moves that estimate
}

func (a *aim) searching() bool { return a.tries%2 == 1 }

func (a *aim) moment() float64 {
	if a.searching() {
		return a.commit
	}
	// Each multiple of the golden ratio falls in one of the widest gaps left.
	_, spread := math.Modf(float64(a.tries/2) * math.Phi)
	return spread
}

// learn takes note of whether the last moment came after the commit.
func (a *aim) learn(committed bool) {
	searched := a.searching()
	a.tries++
	if !searched {
		return
	}
	if committed {
		a.commit = max(0, a.commit-a.step)
	} else {
		a.commit += a.step
	}
	a.step = max(a.step*0.6, 1.0/64)
}

// interruption plays one round, in which it interrupts requests at a moment from aim.
// It also says whether that moment came after a commit.
type interruption func(moment float64) (f Finding, committed bool)

// interruptions plays up to n rounds of try. It returns the worst finding, and the
// numbers of the rounds that could be judged.
func (p *play) interruptions(name string, n int, try interruption) (Finding, []int) {
	if slices.ContainsFunc([]Finding{keyIgnored, keysPerInstance, hiddenDuplicate}, p.report.found) {
		return leftOut("Duplicates are made even without this; mend that first."), nil
	}
	if p.latency == 0 {
		p.measureLatency()
	}

	worst := pass
	var judged []int
	var slow []int   // rounds that took longer than a key lasts
	expired := false // one of those made a duplicate, which expiry may explain
	aim := aim{commit: 0.5, step: 0.25}
	for i := 0; i < n && p.goesOn(worst); i++ {
		p.progress(fmt.Sprintf(", %d of %d", i+1, n))
		repeatsBefore := p.repeats
		r := p.interrupt(try, aim.moment())
		aim.learn(r.committed)
		if r.slow {
			slow = append(slow, i)
		}
		if r.finding.Verdict != Unclear {
			judged = append(judged, i)
		}
		if r.finding == outlasted {
			expired = true
		}
		// A slow round is passed over, unless it had to repeat a retry. Then a lock on
		// the key may have slowed just the rounds that meet the fault.
		if r.finding != outlasted || p.repeats > repeatsBefore {
			worst = worse(worst, r.finding)
		}
	}

	// No slow round is judged then, or only those that came out well would count.
	if expired && worst.Verdict != Unsafe {
		judged = slices.DeleteFunc(judged, func(i int) bool { return slices.Contains(slow, i) })
	}
	p.note = fmt.Sprintf("%s judged: %d of %d.", name, len(judged), aim.tries)
	if expired {
		p.note += fmt.Sprintf(" Not judged: %d that took longer than --window, so expired keys may explain the extra objects."+
			" Give the server and the check a longer window.", len(slow))
	}
	if expired && len(judged) == 0 {
		return outlasted, nil
	}
	return worst, judged
}

// measureLatency learns what "lost response" would have, had it been played: how long a
// request takes, and whether a plain retry is refused.
func (p *play) measureLatency() {
	start := time.Now()
	first := p.send(p.fresh())
	p.latency = time.Since(start)
	p.conflicts = false
	if first.created() {
		p.conflicts = p.resend(first, p.again(first)).conflict()
	}
	p.audit(pass) // or its object would be taken for the first round's
}

// interrupted is the result of one round.
type interrupted struct {
	finding   Finding
	committed bool // the interruption came after a commit
	slow      bool // a key could have expired during the round
}

// interrupt plays one round of try, and audits it.
func (p *play) interrupt(try interruption, moment float64) interrupted {
	var r interrupted
	start := time.Now()
	r.finding = p.round(keyAfterCommit, func() Finding {
		f, committed := try(moment)
		r.committed = committed
		r.slow = p.outlasts(time.Since(start))
		return f
	})
	// A refusal has no id, so only the count shows whether it stands for an object.
	if p.refusesRetries() && p.count != nil && r.finding.harmless() {
		due := countKeys(p.entries())
		if p.tally(due) < due {
			r.finding = keyBlocked
		}
	}
	return r
}

func countKeys(log []Exchange) int {
	keys := map[string]bool{}
	for _, e := range log {
		keys[e.Key] = true
	}
	return len(keys)
}

// enoughRepeats bounds a situation's requests: once this many retries have had to be
// repeated, it starts no further round.
const enoughRepeats = 48

// goesOn says whether to play another round, given the worst finding so far.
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
