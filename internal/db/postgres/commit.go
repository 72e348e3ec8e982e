package postgres

import (
	"errors"
	"fmt"

	"orderd/internal/db"
)

const (
	// READ COMMITTED gives each statement a new snapshot. So the loser of a race sees
	// the winner, and an order that has waited for the market's lock sees it closed.
	beginSQL = `BEGIN ISOLATION LEVEL READ COMMITTED`

	// The lock keeps evictStalled from ending a session in the middle of its commit.
	commitSQL = `SELECT ` + takeCommitLockSQL + `; COMMIT`
)

// prologueSQL returns the statement that follows every BEGIN. $1 is the lock_timeout.
// Its first three columns are results. The last three are there for their effects:
// settled.go and stalled.go explain the announcements.
func prologueSQL() string {
	return `SELECT now_ms(), ` + clockOffsetSQL + `, ` + anySequenceBehindSQL() + `,
		set_config('lock_timeout', $1, true), ` + announceLastEventSQL + `, ` + announceStartSQL
}

// In these two, $1 is a lock's name. The schema is part of the lock's key,
// because each schema may hold a deployment of its own. A lock is taken in a
// statement by itself, so that the next one's snapshot is from after the wait.
const (
	lockExclusiveSQL = `SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext($1))`
	lockSharedSQL    = `SELECT pg_advisory_xact_lock_shared(hashtext(current_schema()), hashtext($1))`
)

// transaction is an open transaction. It has the methods of db.Tx that send no SQL;
// soloTx and groupTx add the others.
type transaction struct {
	session session
	ids     *db.IDs
	now     db.Moment
	notify  bool
}

func (t *transaction) Now() db.Moment { return t.now }
func (t *transaction) NewID() string  { return t.ids.Next(t.now.Steady) }
func (t *transaction) Notify()        { t.notify = true }

// transact runs fn in a transaction, and commits unless fn fails.
func (d *DB) transact(lockTimeout string, fn func(*transaction) error) error {
	return d.withSession(d.writers, func(s session) error {
		now, err := d.begin(s, lockTimeout)
		if errors.Is(err, errSequenceBehind) {
			now, err = d.repairAndBeginAgain(s, lockTimeout)
		}
		if err != nil {
			return err
		}
		d.clockOffset.Store(now.Offset())

		t := &transaction{session: s, ids: &d.ids, now: now}
		if err := fn(t); err != nil {
			return err // withSession rolls back
		}
		if err := s.exec(commitSQL); err != nil {
			return err
		}
		d.commits.Add(1)
		if t.notify {
			d.notified.Broadcast()
		}
		return nil
	})
}

// begin opens a transaction in one round trip, and returns the database's time.
func (d *DB) begin(s session, lockTimeout string) (db.Moment, error) {
	var steady, offset db.Time
	var sequenceBehind bool
	prologue := newStatement(d.prologueSQL, lockTimeout).scanInto(&steady, &offset, &sequenceBehind, nil, nil, nil)

	pipeline := []*statement{newStatement(beginSQL)}
	pipeline = append(pipeline, s.poolerSettings()...)
	pipeline = append(pipeline, prologue)
	if _, err := s.send(pipeline...); err != nil {
		return db.Moment{}, err
	}
	if sequenceBehind {
		return db.Moment{}, errSequenceBehind
	}
	return db.Moment{Wall: steady - offset, Steady: steady}, nil
}

// repairAndBeginAgain advances the sequences. It then replaces the open transaction,
// which has announced the last event id from before the repair.
func (d *DB) repairAndBeginAgain(s session, lockTimeout string) (db.Moment, error) {
	if err := s.advanceSequences(); err != nil {
		return db.Moment{}, fmt.Errorf("%w, and could not be advanced: %w", errSequenceBehind, err)
	}
	if err := s.exec(`ROLLBACK`); err != nil {
		return db.Moment{}, err
	}
	return d.begin(s, lockTimeout)
}
