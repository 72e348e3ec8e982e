// Package officesim runs a real office and up to three real boxes in virtual
// time. It is for tests only.
//
// A seed draws a life: faults (faults.go, restores.go, mishaps.go, forgetting.go) among
// the work of clients (clients.go) and operators (operators.go). Now and then, and at
// the end, the faults stop and both sides must agree (settle.go). The judge
// (judge_office.go, judge_box.go) uses only commands and HTTP routes. It never
// reads a database, or the body of a sync.
//
// A seed fixes what is drawn, but not the order in which goroutines run. So a
// life that has failed may need a few runs to fail again.
package officesim

import (
	"fmt"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/cli"
	"orderd/internal/testutil/simhost"
)

const maxBoxes = 3 // in use at once

// Tally counts what lives have met, by name.
type Tally map[string]int

// life is an office, its boxes, and all that they meet.
type life struct {
	*simhost.Story
	seed    uint64
	dice    simhost.Dice
	program cli.Program
	dir     string
	paths   int // how many have been made in dir
	tally   Tally

	ttl        time.Duration // of every server
	largeShare float64       // of the objects. Where many are large, a few already take several syncs
	internet   *internet
	office     *office
	branches   []*branch
	boxes      []*box // also those that are shelved or destroyed

	requests []request         // that clients have sent, oldest first
	objects  map[string]*taken // that clients were told of, by id
	ids      []string          // of those, oldest first
	eventIDs map[change]string // as first seen, on either side

	clocksWereSet bool
	// resumedAt is when a server last had to go by its system clock, after a reboot or a restore.
	resumedAt time.Time
	// clockJumpedAt is when it last did so while clocks may have been wrong. Keys
	// and objects from before may have aged by up to a window at once.
	clockJumpedAt time.Time
}

// branch is a box's name at the office. Several computers may bear it in turn, or at once.
type branch struct {
	name       string
	tokenFiles []string
	usualLink  simhost.Conditions
	keysUsed   map[string]int // by client
}

// Live runs the life that seed draws. Any FaultKinds seeds in a row meet
// every kind of fault.
func Live(t *testing.T, seed uint64, program cli.Program) Tally {
	dir := t.TempDir()
	tally := Tally{}
	synctest.Test(t, func(t *testing.T) {
		l := &life{
			Story: simhost.NewStory(t), seed: seed, dice: simhost.NewDice(seed, 0),
			program: program, dir: dir, tally: tally,
			objects: map[string]*taken{}, eventIDs: map[change]string{},
		}
		defer l.shutDown()
		l.install()
		l.storm()
		l.settle()
		l.oldAge()
	})
	return tally
}

func (l *life) install() {
	l.ttl = l.dice.Between(3*time.Minute, 5*time.Minute)
	l.largeShare = simhost.OneOf(l.dice, 0, 0, 0.02, 0.02, 0.5)
	l.Tell("every server has --ttl %s; the share of large objects is %v", l.ttl, l.largeShare)
	l.internet = newInternet(l.Story)
	l.installOffice()
	names := []string{"north", "south", "west"}
	for _, name := range names[:simhost.OneOf(l.dice, 1, 1, 1, 2, 2, 3)] {
		br := l.addBranch(name)
		b := l.newBox(br)
		l.createDatabase(b.node)
		if l.dice.Chance(0.3) {
			l.start(b.node)
			l.send(b, l.newRequest(br))
		}
		l.join(b)
		l.start(b.node)
	}
}

func (l *life) shutDown() {
	for _, b := range l.boxes {
		b.Stop()
		b.Link.Close()
	}
	if l.office != nil {
		l.office.Stop()
		l.office.Link.Close()
	}
	l.internet.close()
}

// storm is a run of faults, with trade in between. A fault lasts until it is mended.
func (l *life) storm() {
	faults := l.faults()
	steps := 3 + l.dice.IntN(4)
	featuredStep := l.dice.IntN(steps)
	for step := range steps {
		l.trade()
		l.pause()
		f := simhost.OneOf(l.dice, faults[:]...)
		if l.dice.Chance(0.25) {
			f = simhost.OneOf(l.dice, faults[FaultKinds-lossKinds:]...)
		}
		if step == featuredStep {
			f = faults[l.seed%FaultKinds]
		}
		l.tally["fault: "+f.name]++
		f.strike()
		l.trade()
		l.pause()
		switch l.dice.IntN(6) {
		case 0:
			l.settle()
		case 1, 2:
			l.mendOffice()
			l.mendBox(l.anyBox())
		}
	}
}

// pause lets a drawn time pass. Many are so short that a sync is still under way.
func (l *life) pause() {
	longest := simhost.OneOf(l.dice, 10*time.Millisecond, 200*time.Millisecond, 2*time.Second, 2*time.Second, time.Minute)
	l.pass(l.dice.Between(0, longest))
}

// pass lets time pass, and reads the feeds well before retention can delete from them.
func (l *life) pass(d time.Duration) {
	const longestStep = 30 * time.Second
	for ; d > longestStep; d -= longestStep {
		l.Wait(longestStep)
		l.observe()
	}
	l.Wait(d)
	l.observe()
}

// observe shows the judge what is new in every feed.
func (l *life) observe() {
	l.Wait(0)
	if l.office.Running() {
		l.readOfficeFeed()
	}
	for _, b := range l.runningBoxes() {
		l.readBoxFeed(b)
	}
}

// newPath names a file or folder that does not exist yet.
func (l *life) newPath(name string) string {
	l.paths++
	return filepath.Join(l.dir, fmt.Sprint(l.paths, "-", name))
}

// surelyLive says whether a key that was first used at that time is still in its window.
func (l *life) surelyLive(used time.Time) bool {
	const margin = 5 * time.Second
	return time.Since(used) < l.ttl-margin && l.clockJumpedAt.Before(used)
}
