// Package sim runs the real server through a box's life in virtual time. It is
// for tests only.
//
// A seed draws the life: a storm of faults (storm.go), a calm in which events
// must arrive (calm.go), and trials of the sender's pace (trials.go). The judge
// (judge.go) knows only what clients were told and what the receiver saw.
//
// A seed fixes what is drawn, but not the order in which goroutines run. So a
// life that has failed may need a few runs to fail again.
package sim

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/cli"
)

// life is one box, and all that it meets.
type life struct {
	t     *testing.T
	dice  dice // the main goroutine's; the link has its own
	began time.Time

	box      *box
	link     *link
	receiver *receiver
	judge    *judge

	stormy bool
	grudge fate // of withdrawals

	ended context.Context
	tasks sync.WaitGroup

	mu      sync.Mutex
	story   []string
	verdict string // the first broken rule
}

// Live runs the life that seed draws, for a simulated hour or more. Of program
// it uses Serve and Open.
func Live(t *testing.T, seed uint64, program cli.Program) {
	dir, l := t.TempDir(), new(life)
	defer func() { *l = life{} }() // the SQLite driver never lets go of a clock, which leads here
	synctest.Test(t, func(t *testing.T) {
		ended, end := context.WithCancel(context.Background())
		*l = life{t: t, dice: newDice(seed, 0), began: time.Now(), ended: ended}
		defer l.tasks.Wait()
		defer end()
		l.judge = newJudge(l)
		l.link = newLink(l, newDice(seed, 1))
		l.receiver = newReceiver(l, dir)
		l.box = newBox(l, program, dir)
		defer l.box.stop()
		l.box.install()

		l.storm()
		l.calm()
		for range 2 {
			l.trial()
		}
		l.oldAge()
	})
}

// tell adds a line to the story.
func (l *life) tell(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.verdict == "" {
		l.story = append(l.story, fmt.Sprintf("%10s  ", time.Since(l.began).Round(100*time.Millisecond))+fmt.Sprintf(format, args...))
	}
}

// describe lists the features that are present, for the story.
func describe(first string, features map[string]bool) string {
	for _, feature := range slices.Sorted(maps.Keys(features)) {
		if features[feature] {
			first += ", " + feature
		}
	}
	return first
}

// fail says that a rule is broken. The life ends at its next wait.
func (l *life) fail(rule, format string, args ...any) {
	l.tell(format, args...)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.verdict == "" {
		l.verdict = rule
	}
}

// wait lets time pass. Only the main goroutine calls it.
func (l *life) wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.verdict != "" {
		const lines = 25
		story := l.story
		if len(story) > lines+2 {
			story = append(story[:2:2], append([]string{"       ..."}, story[len(story)-lines:]...)...)
		}
		l.t.Fatalf("%s broke the rule %q:\n%s", l.t.Name(), l.verdict, strings.Join(story, "\n"))
	}
}

// await waits until nothing is missing, and returns what still is at the limit.
func (l *life) await(limit time.Duration, missing func() string) string {
	const glance = 250 * time.Millisecond
	for end := time.Now().Add(limit); ; l.wait(min(time.Until(end), max(glance, limit/200))) {
		if what := missing(); what == "" || !time.Now().Before(end) {
			return what
		}
	}
}

// demand fails the rule unless nothing is missing within the limit.
func (l *life) demand(rule string, limit time.Duration, missing func() string) {
	if what := l.await(limit, missing); what != "" {
		l.fail(rule, "after %s: %s", limit.Round(time.Second), what)
		l.wait(0)
	}
}

// sleep is wait for the other goroutines. It is false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

type dice struct{ *rand.Rand }

func newDice(seed, stream uint64) dice { return dice{rand.New(rand.NewPCG(seed, stream))} }

func (d dice) chance(p float64) bool { return d.Float64() < p }

// between is whole milliseconds.
func (d dice) between(least, most time.Duration) time.Duration {
	return (least + time.Duration(d.Int64N(int64(most-least)+1))).Truncate(time.Millisecond)
}

func oneOf[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }
