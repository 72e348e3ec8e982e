package check

import (
	"context"
	"errors"
	"net/http"
	"time"
)

// patience is how long a key may stay blocked before that is a finding.
const patience = 10 * time.Second

// Progress is told of each step: the situation, and how many of all are done.
type Progress func(situation string, done, total int)

// checker is one run against one target.
type checker struct {
	Target
	count  counter // nil without --count
	server *server // nil without --run

	// The constants of these names, which tests lower.
	kills                int
	patience, countPause time.Duration

	client  *http.Client
	latency time.Duration // from sending a new key to the start of its answer
	report  Report
}

// Run plays every situation against t, which must have passed Load.
func Run(ctx context.Context, t Target, progress Progress) (Report, error) {
	return newChecker(t).run(ctx, progress)
}

func newChecker(t Target) *checker {
	c := &checker{Target: t, client: newClient(), kills: kills, patience: patience, countPause: countPause}
	if t.Window > 0 {
		c.patience = min(patience, t.Window/2) // or expiry would pass for recovery
	}
	if t.Count != "" {
		c.count = countBy(t.Count)
	}
	if t.Run != "" {
		c.server = &server{url: t.URL, command: shell(t.Run)}
	}
	return c
}

var errInterrupted = errors.New("interrupted")

func (c *checker) run(ctx context.Context, progress Progress) (Report, error) {
	all := situations()
	if c.server != nil {
		progress("starting the server", 0, len(all))
		defer c.server.stop()
		if err := c.server.start(ctx); err != nil {
			return Report{}, err
		}
	}
	c.report = Report{Judged: true, Unseen: c.unseen()}
	for i, s := range all {
		result := Result{Situation: s.name, Sent: s.sent, Finding: Finding{Verdict: Skipped}}
		if c.report.Judged {
			p := &play{checker: c, ctx: ctx, progress: func(step string) { progress(s.name+step, i, len(all)) }}
			p.play(s, &result)
		}
		if ctx.Err() != nil {
			return Report{}, errInterrupted
		}
		c.report.Results = append(c.report.Results, result)
	}
	return c.report, nil
}

// unseen says what this run cannot find, so that a pass claims no more than was tried.
func (c *checker) unseen() (lines []string) {
	if c.count == nil {
		lines = append(lines, "Without --count, only answers were judged: a duplicate that no answer shows, as after a hang-up, was not looked for.")
	}
	if c.server == nil {
		lines = append(lines, "Without --run, the server was never killed: a key that a crash loses or leaves blocked was not looked for.")
	}
	return lines
}

// play is one situation being played.
type play struct {
	*checker
	ctx      context.Context
	progress func(step string)

	log           []Exchange
	objects, made int             // by the last count, and since the situation began
	paces         []time.Duration // the time between answers, before each kill
	repeats       int             // retries that had to be sent again
	err           error           // of --count or --run; it ends the run
}

func (p *play) play(s situation, result *Result) {
	p.progress("")
	p.objects = p.countNow()
	var f Finding
	if p.err == nil {
		f = p.cause(s.play(p))
	}
	if p.err != nil {
		f = unclear(p.err.Error())
	}
	if p.err != nil || s.essential && f.Verdict == Unclear {
		p.report.Judged = false
	}
	result.Finding, result.Received, result.Exchanges = f, summarize(p.log), p.log
	if p.count != nil && p.err == nil && len(p.log) > 0 {
		result.Made = &p.made
	}
}

// cause gives a finding the name of an earlier one that explains it.
func (p *play) cause(f Finding) Finding {
	switch {
	case f.duplicate() && p.report.found(keyIgnored):
		return keyIgnored
	case (f == rawBytes || f == nullDistinct || f == inFlight) && p.report.found(retryRefused):
		return retryRefused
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
