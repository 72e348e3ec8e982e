package check

import (
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"
)

// What hang-ups and crashes share: choosing the moment, round after round.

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
// moment and says whether that came after a commit. It also returns the numbers
// of the rounds that could be judged.
func (p *play) interruptions(name string, n int, try func(moment float64) (_ Finding, committed bool)) (_ Finding, judged []int) {
	if slices.ContainsFunc([]Finding{keyIgnored, keysPerInstance, hiddenDuplicate}, p.report.found) {
		return leftOut("Duplicates are made even without this; mend that first."), nil
	}
	if p.latency == 0 { // "lost response" did not measure it, and may not have tried a retry
		start := time.Now()
		first := p.send(p.fresh())
		p.latency = time.Since(start)
		p.conflicts = first.created() && p.resend(first, p.again(first)).conflict()
		p.audit(pass) // or its object would be taken for the first round's
	}
	worst, late := pass, 0
	var slow []int // rounds in which a duplicate would have been put down to expiry
	aim := aim{commit: 0.5, step: 0.25}
	for i := 0; i < n && p.goesOn(worst); i++ {
		p.progress(fmt.Sprintf(", %d of %d", i+1, n))
		var committed bool
		start, repeats := time.Now(), p.repeats
		f := p.round(keyAfterCommit, func() (f Finding) {
			f, committed = try(aim.moment())
			if p.outlasts(time.Since(start)) {
				slow = append(slow, i)
			}
			return f
		})
		// A refusal has no id, so only the count shows whether it stands for an object.
		if due := countKeys(p.entries()); p.refusesRetries() && p.count != nil && f.harmless() && p.tally(due) < due {
			f = keyBlocked
		}
		if f.Verdict != Unclear {
			judged = append(judged, i)
		}
		if f == outlasted {
			late++
		}
		// A lease slows just the rounds that meet the fault, so the others say nothing of it.
		if f != outlasted || p.repeats > repeats {
			worst = worse(worst, f)
		}
		aim.learn(committed)
	}
	if late > 0 && worst.Verdict != Unsafe { // or only the rounds that came out well would count
		judged = slices.DeleteFunc(judged, func(i int) bool { return slices.Contains(slow, i) })
	}
	p.note = fmt.Sprintf("%s judged: %d of %d.", name, len(judged), aim.tries)
	if late > 0 {
		p.note += fmt.Sprintf(" Not judged: %d that took longer than --window, so expired keys may explain the extra objects."+
			" Give the server and the check a longer window.", len(slow))
	}
	if late > 0 && len(judged) == 0 {
		return outlasted, nil
	}
	return worst, judged
}

func countKeys(log []Exchange) int {
	keys := map[string]bool{}
	for _, e := range log {
		keys[e.Key] = true
	}
	return len(keys)
}

// After this many retries that had to be repeated, a situation starts no further round.
const enoughRepeats = 48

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
