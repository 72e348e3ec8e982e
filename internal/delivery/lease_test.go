package delivery

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"
)

func (b *box) lease(name string) *lease {
	return &lease{db: b.db, pace: b.service(name).pace, self: name}
}

func (b *box) leaseRow() (row destination) {
	must(b.t, b.db.QueryRow(`SELECT id, sender, challenge FROM destinations`).Scan(&row.id, &row.sender, &row.challenge))
	return row
}

// look has l read the row, as if that much later, and demands the verdict.
func (b *box) look(l *lease, later time.Duration, want bool) {
	b.t.Helper()
	if held, err := l.hold(b.leaseRow(), time.Now().Add(later)); held != want || err != nil {
		b.t.Fatalf("%s: got %v, %v at %+v", l.self, held, err, b.leaseRow())
	}
}

func TestARivalTakesOverOnlyFromASenderThatDoesNotAnswer(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		sender, rival, third := b.lease("sender"), b.lease("rival"), b.lease("third")
		wait := sender.pace.challenge
		b.look(sender, 0, true)
		for range 3 {
			b.look(rival, wait, false) // it asks
			b.look(sender, 0, true)    // and is answered
		}
		b.look(rival, wait, false)
		b.look(rival, -time.Hour, false) // it has not waited yet
		b.look(third, wait, false)       // nor has one that is new to the challenge
		beforeTheFreeze := b.leaseRow()
		b.look(rival, wait, true)
		b.look(third, wait, false)

		if sender.valid(time.Now().Add(wait)) {
			t.Error("the thawed sender may send")
		}
		if held, err := sender.hold(beforeTheFreeze, time.Now()); held || err != nil {
			t.Errorf("its late answer got %v, %v", held, err)
		}
		must(t, sender.release(beforeTheFreeze.id))
		b.look(rival, 0, true)
		must(t, rival.release(beforeTheFreeze.id))
		b.look(third, 0, true)
	})
}

func TestARestartDoesNotWaitForItsFormerSelf(t *testing.T) {
	gone := exec.Command(os.Args[0], "-test.run=^$")
	must(t, gone.Run())
	withPID := func(pid int) string { return "id " + strconv.Itoa(pid) + " " + hostname() }
	for sender, want := range map[string]bool{
		withPID(gone.Process.Pid): true,
		newIdentity():             true,
		withPID(os.Getppid()):     false,
		strings.Replace(withPID(gone.Process.Pid), `"`, `"other-`, 1): false,
	} {
		if ended(sender) != want {
			t.Errorf("%s: want %v", sender, want)
		}
	}
}

func TestASenderWithoutAValidLeaseStartsNoRequest(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		_, schedule := b.unsaved()
		schedule.add("c", pending{3, "c_order_created", []byte("{}")}, trial{})
		s := &sender{lease: b.lease("server"), schedule: schedule}
		b.look(s.lease, -s.lease.pace.trust, true)
		if must(t, s.dispatch(t.Context())); schedule.inFlight != 0 {
			t.Error("it sent")
		}
	})
}

func TestOfTwoServersOneSends(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		stop := map[string]func(){"one": b.run(b.service("one")), "two": b.run(b.service("two"))}
		b.emit(many("a", 100)...)
		b.await(0, 0)
		stop[b.leaseRow().sender]()
		b.emit(many("b", 100)...)
		b.await(0, 0)
		if n := b.requests.Load(); n != 200 {
			t.Errorf("%d requests for 200 events", n)
		}
	})
}
