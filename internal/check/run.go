package check

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync/atomic"
	"time"
)

// Progress is told of each step: the situation, and how many of all are done.
type Progress func(situation string, done, total int)

// checker is one run against one target.
type checker struct {
	Target
	count   counter   // nil without --count
	servers []*server // one for each --run

	// These start as the constants of the same names. Tests lower them.
	kills int
	lag   time.Duration

	client *http.Client
	turn   atomic.Int32 // picks the instance for each new key, round robin

	// What the run has learned so far.
	latency    time.Duration // from sending a new key to the start of its answer
	conflicts  bool          // a plain retry gets 409, as seen outside "lost response"
	objects    int           // by the last count
	lags       bool          // objects may appear after their answers
	longestLag time.Duration // the longest that one took to appear
	report     Report
}

// Run plays every situation against t, which must have passed Load. If t has no
// URL, it plays them against this program's own server.
func Run(ctx context.Context, t Target, progress Progress) (Report, error) {
	if len(t.URLs) == 0 {
		return runOnOrderd(ctx, t.Skip, progress)
	}
	return newChecker(t).run(ctx, progress)
}

func newChecker(t Target) *checker {
	c := &checker{Target: t, client: newClient(), kills: kills, lag: lag, lags: t.Settle > 0}
	if t.Window > 0 {
		c.Patience = min(t.Patience, t.Window/2) // or expiry would pass for recovery
	}
	if t.Count != "" {
		c.count = countBy(t.Count)
	}
	for i, command := range t.Runs {
		s := &server{urls: t.URLs, command: shell(command)}
		if len(t.Runs) > 1 {
			s.urls = t.URLs[i : i+1]
		}
		c.servers = append(c.servers, s)
	}
	return c
}

var errInterrupted = errors.New("interrupted")

func (c *checker) run(ctx context.Context, progress Progress) (Report, error) {
	all := situations()
	for _, s := range c.servers {
		progress("starting the server", 0, len(all))
		defer s.stop()
		if err := s.start(ctx); err != nil {
			return Report{}, err
		}
	}
	c.report = Report{Unseen: c.unseen()}
	stopped := false
	for i, s := range all {
		result := Result{Situation: s.name, Sent: s.sent, Finding: Finding{Verdict: Skipped}}
		if slices.ContainsFunc(c.Skip, sameName(s.name)) {
			result.Finding = leftOut("Left out by --skip.")
		} else if !stopped {
			p := &play{checker: c, ctx: ctx}
			p.progress = func(step string) { progress(s.name+step, i, len(all)) }
			result = p.play(s)
			stopped = p.err != nil || (s.essential && result.Verdict == Unclear)
		}
		if ctx.Err() != nil {
			return Report{}, errInterrupted
		}
		c.report.Results = append(c.report.Results, result)
	}
	c.report.Judged = c.report.count(Unclear) == 0 && c.report.count(Skipped) < len(all)
	return c.report, nil
}

// unseen says what this run cannot find, so that a pass claims no more than was tried.
func (c *checker) unseen() []string {
	var lines []string
	if c.count == nil {
		lines = append(lines, "Without --count, only answers were judged: a duplicate that no answer shows, as after a hang-up, was not looked for.")
	}
	if len(c.servers) == 0 {
		lines = append(lines, "Without --run, the server was never killed: a key that a crash loses or leaves blocked was not looked for.")
	}
	if len(c.URLs) == 1 {
		lines = append(lines, "Without a second --url, one instance was tried: a lock or a key that lives in one process was not looked for.")
	}
	return lines
}
