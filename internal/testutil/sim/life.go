// Package sim runs the real server through a box's life in virtual time. It is
// for tests only.
//
// A seed draws the life: a storm of faults (storm.go), a calm in which every event
// must arrive (calm.go), and a trial of one promise (trial.go, pacing.go). The judge
// (judge.go, audit.go) knows only what clients were told and what receivers saw.
//
// A seed fixes what is drawn, but not the order in which goroutines run. So a
// life that has failed may need a few runs to fail again.
package sim

import (
	"context"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/cli"
	"orderd/internal/testutil/simhost"
)

// The independent streams of a seed. Each is drawn from by one part of a life.
const (
	mainStream = iota
	commitStream
	linkStream     // and the next, one for each destination
	receiverStream = linkStream + maxDestinations
)

// life is one box, and all that it meets.
type life struct {
	*simhost.Story
	seed uint64
	dice simhost.Dice // for the test's own goroutine

	box          *box
	judge        *judge
	hq           *destination   // the one that trials are about
	destinations []*destination // hq first

	inStorm bool

	ended context.Context
	tasks sync.WaitGroup
}

// Run runs the life that seed draws. Of program it uses Serve and Open.
func Run(t *testing.T, seed uint64, program cli.Program) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		ended, end := context.WithCancel(context.Background())
		l := &life{
			Story: simhost.NewStory(t),
			seed:  seed,
			dice:  simhost.NewDice(seed, mainStream),
			ended: ended,
		}
		defer l.tasks.Wait()
		defer end()
		l.judge = &judge{story: l.Story}
		trial := trialFor(seed)

		l.hq = l.addDestination("hq", dir)
		defer l.hq.link.Close()
		if trial.needsArchive || l.dice.Chance(0.25) {
			archive := l.addDestination("archive", dir)
			defer archive.link.Close()
			archive.receiver.setMended(true) // it has nothing against any object
		}
		l.box = newBox(l, program, dir, trial.needsRetention)
		defer l.box.Stop()
		l.box.install()

		l.storm()
		l.calm()
		l.runTrial(trial)
		l.oldAge()
	})
}

// logUniform draws a duration, with each order of magnitude as likely as another.
func (l *life) logUniform(least, most time.Duration) time.Duration {
	ratio := float64(most) / float64(least)
	d := time.Duration(float64(least) * math.Pow(ratio, l.dice.Float64()))
	return d.Truncate(time.Millisecond)
}

// failingStatus draws a status that orderd takes for busy, or else for a refusal.
func (l *life) failingStatus(busy bool) int {
	if busy {
		return simhost.OneOf(l.dice, 408, 429, 502, 503, 504)
	}
	return simhost.OneOf(l.dice, 301, 400, 401, 403, 404, 422, 500)
}

// idle lets a long time pass. A running server polls every second, which is most of
// what a life costs, so usually it is stopped for all but the end of that time.
func (l *life) idle(d time.Duration) {
	const awake = 30 * time.Second
	if d > awake && l.dice.Chance(0.96) {
		l.Tell("the box is stopped for %s", d-awake)
		l.box.Stop()
		l.Wait(d - awake)
		l.box.Start()
		d = awake
	}
	l.Wait(d)
}
