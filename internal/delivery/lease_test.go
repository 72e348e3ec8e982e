package delivery

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"
)

func (b *box) lease(name string) *lease { return &lease{db: b.db, name: "hq", self: name} }

func (b *box) row() leaseRow {
	row, err := b.lease("").read()
	must(b.t, err)
	return row
}

// look has l read the row, as if that much later, and demands the verdict.
func (b *box) look(l *lease, later time.Duration, want bool) {
	b.t.Helper()
	if held, err := l.step(b.row(), time.Now().Add(later)); held != want || err != nil {
		b.t.Fatalf("%s: got %v, %v at %+v", l.self, held, err, b.row())
	}
}

func TestARivalTakesOverOnlyFromASenderThatDoesNotAnswer(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		sender, rival, third := b.lease("sender"), b.lease("rival"), b.lease("third")
		wait := challengeWait
		b.look(sender, 0, true)
		if !sender.valid(time.Now()) || rival.valid(time.Now()) {
			t.Error("the sender, and no other, may send")
		}
		for range 3 {
			b.look(rival, challengeEvery, false)
			if b.row().challenge == "" {
				t.Fatal("the rival has not asked")
			}
			b.look(sender, 0, true) // which answers
		}
		b.look(rival, wait, false)
		b.look(rival, -time.Hour, false) // it has not waited yet
		b.look(third, wait, false)       // nor has one that is new to the challenge
		beforeTheFreeze := b.row()
		b.look(rival, wait, true)
		b.look(third, wait, false)

		if sender.valid(time.Now().Add(wait)) {
			t.Error("the thawed sender may send")
		}
		if held, err := sender.step(beforeTheFreeze, time.Now()); held || err != nil {
			t.Errorf("its late answer got %v, %v", held, err)
		}
		must(t, sender.release())
		b.look(rival, 0, true)
		must(t, rival.release())
		b.look(third, 0, true)
	})
}

func TestARestartDoesNotWaitForItsFormerSelf(t *testing.T) {
	gone := exec.Command(os.Args[0], "-test.run=^$")
	must(t, gone.Run())
	host, _ := os.Hostname()
	withPID := func(pid int) string { return "id " + strconv.Itoa(pid) + " " + strconv.Quote(host) }
	for sender, want := range map[string]bool{
		withPID(gone.Process.Pid): true,
		newIdentity():             true,
		withPID(os.Getppid()):     false,
		strings.Replace(withPID(gone.Process.Pid), `"`, `"other-`, 1): false,
	} {
		if processEnded(sender) != want {
			t.Errorf("%s: want %v", sender, want)
		}
	}
}

func TestASenderWithoutAValidLeaseStartsNoRequest(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		_, q := b.unsaved()
		q.add("c", pending{seq: 3, id: "c_order_created", body: []byte("{}")})
		s := &sender{scheduler: newScheduler(q, 1), lease: &lease{renewedAt: time.Now().Add(-leaseTerm)}}
		_, err := s.dispatch(t.Context())
		must(t, err)
		if s.scheduler.window.requests != 0 {
			t.Error("it sent")
		}
	})
}

func TestOfTwoServersOneSends(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		stop := map[string]func(){"one": b.run(b.service("one")), "two": b.run(b.service("two"))}
		b.emit(many("a", 100)...)
		b.await(0, 0)
		stop[b.row().holder]()
		b.emit(many("b", 100)...)
		b.await(0, 0)
		if n := b.requests.Load(); n != 200 {
			t.Errorf("%d requests for 200 events", n)
		}
	})
}

func TestAServerThatHasYieldedLeavesAFreeLeaseToTheOthers(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		first, second := b.lease("first"), b.lease("second")
		b.look(first, 0, true)
		must(t, first.yield(0))
		b.look(first, challengeWait, false) // it may only challenge
		b.look(second, 0, true)

		must(t, second.yield(0))
		b.look(first, challengeWait, false)
		b.look(first, challengeWait, true) // nobody else wants it
	})
}
