package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"orderd/internal/db"
)

// Waiting writes share a transaction, and so its round trips and its sync. One
// rule keeps them apart: a group can only succeed. A write that is refused, loses
// a race, fails or has to wait is taken out, and the rest are rolled back and
// sent again without it. It then runs alone, and only that result counts.
//
// A server sends one group at a time. Two at once are each smaller, and slower.
const (
	maxPerGroup = 256 // bounds how long the first waits for the last
	maxSendings = 3   // after which every write of the group runs alone

	// A group waits this long for a lock, which is time for a rival's commit. So
	// neither a stuck key nor two groups that hold each other's keys stall it.
	groupLockTimeout = "25ms"
	noLockTimeout    = "0"
)

type write struct {
	fn    func(db.Tx) error
	asked time.Time
}

// member is a write in a group, and the statements that it has made.
type member struct {
	job        *db.Job[write]
	statements []*statement
	out        bool
}

// WriteFor implements db.DB.
func (d *DB) WriteFor(clientID int64, fn func(db.Tx) error) error {
	if !d.places.Take(clientID) {
		return db.ErrFlood
	}
	defer d.places.Leave(clientID)
	if err := d.writes.Do(write{fn, time.Now()}); !errors.Is(err, errAlone) {
		return err
	}
	return d.Write(fn)
}

func (d *DB) writeGroup(first *db.Job[write]) {
	if time.Since(first.Work.asked) > deadline {
		first.Finish(fmt.Errorf("%w: the writes ahead have taken more than %s", db.ErrUnavailable, deadline))
		return
	}
	var group []*member
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	err := d.borrow(ctx, d.writers, func(s session) error {
		now, err := d.begin(s, groupLockTimeout)
		if group = d.gather(first); err != nil {
			return err
		}
		return d.commitGroup(s, now, group)
	})
	cancel()
	if group == nil {
		group = d.gather(first)
	}
	// Those taken out go last, so that a duplicate finds its winner committed.
	if in := stillIn(group); len(in) > 0 {
		d.count(len(in), err)
		for _, m := range in {
			m.job.Finish(err)
		}
	}
	for _, m := range group {
		if m.out {
			m.job.Finish(errAlone)
		}
	}
}

func (d *DB) gather(first *db.Job[write]) (group []*member) {
	for _, job := range d.writes.Fill([]*db.Job[write]{first}, maxPerGroup) {
		group = append(group, &member{job: job})
	}
	return group
}

func stillIn(group []*member) []*member {
	return slices.DeleteFunc(slices.Clone(group), func(m *member) bool { return m.out })
}

// commitGroup commits the members that it does not take out. s has begun.
func (d *DB) commitGroup(s session, now db.Moment, group []*member) error {
	for range maxSendings {
		guards := map[guard]*statement{}
		for _, m := range stillIn(group) {
			t := &tx{db: d, now: now, guards: guards}
			m.out = db.Safely(m.job.Work.fn, t) != nil || t.err != nil
			m.statements = t.held
		}
		in := stillIn(group)
		if len(in) == 0 {
			return nil
		}
		if err := sendGroup(s, in); err != nil {
			return err
		}
		if len(stillIn(in)) == len(in) {
			if err := s.exec(`COMMIT`); sqlState(err) == "" || s.conn.IsClosed() {
				return err
			}
			break // refused, as by a deferred constraint, and not known for whom
		}
		if len(stillIn(in)) == 0 {
			return nil
		}
		err := s.exec(`ROLLBACK`)
		if err == nil {
			now, err = d.begin(s, groupLockTimeout)
		}
		if err != nil {
			return err
		}
	}
	for _, m := range group {
		m.out = true
	}
	return nil
}

// sendGroup takes out the members whose statements did not simply succeed.
func sendGroup(s session, in []*member) error {
	var all []*statement
	seen := map[*statement]bool{}
	for _, m := range in {
		for _, st := range m.statements {
			if !seen[st] {
				seen[st], all = true, append(all, st)
			}
		}
	}
	ran, err := s.send(all...)
	if err != nil {
		if s.conn.IsClosed() || s.ctx.Err() != nil || ran == len(all) {
			return err
		}
		all[ran].verdict = err
	}
	for _, m := range in {
		m.out = firstVerdict(m.statements) != nil
	}
	return nil
}
