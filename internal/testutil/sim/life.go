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
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"orderd/internal/cli"
	"orderd/internal/testutil/simhost"
)

// life is one box, and all that it meets.
type life struct {
	*simhost.Story
	dice simhost.Dice // the main goroutine's; the link has its own

	box       *box
	link      *simhost.Link
	usualLink simhost.Conditions
	receiver  *receiver
	judge     *judge

	stormy bool
	grudge fate // of withdrawals

	ended context.Context
	tasks sync.WaitGroup
}

// Live runs the life that seed draws, for a simulated hour or more. Of program
// it uses Serve and Open.
func Live(t *testing.T, seed uint64, program cli.Program) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		ended, end := context.WithCancel(context.Background())
		l := &life{Story: simhost.NewStory(t), dice: simhost.NewDice(seed, 0), ended: ended}
		defer l.tasks.Wait()
		defer end()
		l.judge = newJudge(l)
		l.usualLink = drawLink(l.dice)
		l.receiver = newReceiver(l, dir)
		l.link = simhost.NewLink(simhost.NewDice(seed, 1), l.usualLink, l.receiver.accept)
		defer l.link.Close()
		l.box = newBox(l, program, dir)
		defer l.box.Stop()
		l.box.install()

		l.storm()
		l.calm()
		for range 2 {
			l.trial()
		}
		l.oldAge()
	})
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
