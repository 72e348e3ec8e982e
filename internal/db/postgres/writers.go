package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

// Every transaction that writes shows two numbers to all servers: when it began,
// in tenths of a second, and the last id that an event had been given then. They are
// the keys of shared advisory locks, which hold up nobody and which pg_locks lists
// whatever the server's settings. A key has 31 bits, so the numbers wrap.
const (
	wrap       = `2147483648`
	tenths     = `(date_part('epoch', clock_timestamp()) * 10)::bigint`
	beganClass = `hashtext(current_schema() || ' began')`
	eventClass = `hashtext(current_schema() || ' event')`

	showWriter = `SELECT now_ms(), set_config('lock_timeout', $1, true),
		pg_advisory_xact_lock_shared(` + beganClass + `, (` + tenths + ` % ` + wrap + `)::int),
		pg_advisory_xact_lock_shared(` + eventClass + `, (coalesce(pg_sequence_last_value('events_id_seq'), 0) % ` + wrap + `)::int)`

	ourLocks = `pg_locks l WHERE locktype = 'advisory'
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`

	// overdue are the writers that began 2 seconds ago or more.
	overdue = `pg_stat_activity WHERE usename = current_user AND pid IN (
		SELECT pid FROM ` + ourLocks + ` AND classid = ` + beganClass + `::oid
		AND (` + tenths + ` - objid::bigint) % ` + wrap + ` BETWEEN 20 AND ` + wrap + ` / 2)`
)

// A third lock is held from a commit's start to its end, and so through its wait
// for the standby. Its key is a number of our own, and the session's process id.
const (
	committing = `1869767780`
	commit     = `SELECT pg_advisory_xact_lock(` + committing + `, pg_backend_pid()); COMMIT`
)

// transact commits what fn sends, unless it fails. It is READ COMMITTED so that a
// loser sees its winner, and an order sees the closing for which it has waited.
func (d *DB) transact(lockTimeout string, fn func(tx) error) error {
	offset, err := d.offset()
	if err != nil {
		return err
	}
	return d.borrow(d.writers, func(s session) error {
		var steady db.Time
		var notify bool
		_, err := s.send(slices.Concat(
			[]*statement{{query: `BEGIN ISOLATION LEVEL READ COMMITTED`}},
			s.settings(),
			[]*statement{newStatement(scan(&steady, nil, nil, nil), showWriter, lockTimeout)},
		)...)
		if err == nil {
			err = fn(tx{session: s, ids: &d.ids, notify: &notify, now: db.Moment{Wall: steady - offset, Steady: steady}})
		}
		if err == nil {
			if err = s.exec(commit); err == nil {
				d.commits.Add(1)
			}
		}
		if err == nil && notify {
			d.notified.Broadcast()
		}
		return err
	})
}

const (
	settlePatience = 250 * time.Millisecond // after which a reader takes what is settled
	settleWait     = 4 * time.Second        // if nothing is; longer than any statement
)

// Settled waits for the writers that began before event newest had its id, since
// only they can hold a lower id.
func (d *DB) Settled(after, newest int64) (int64, error) {
	for start := time.Now(); time.Since(start) < settleWait; time.Sleep(time.Millisecond + time.Since(start)/10) {
		var lag int64
		err := d.QueryRow(`SELECT coalesce(max(lag), 0) FROM (
			SELECT ($1::bigint - objid::bigint) % `+wrap+` AS lag FROM `+ourLocks+` AND classid = `+eventClass+`::oid
			) writers WHERE lag BETWEEN 0 AND `+wrap+` / 2`, newest).Scan(&lag)
		if err != nil || lag == 0 || newest-lag > after && time.Since(start) > settlePatience {
			return newest - lag, err
		}
	}
	stuck := fmt.Errorf("%w: a transaction that may add the next event has been open for over %s", db.ErrUnavailable, settleWait)
	return 0, errors.Join(stuck, d.evictStalled())
}

// evictStalled ends the writers whose server fell silent halfway through sending
// a batch. None of PostgreSQL's timeouts covers that state, so whoever has waited
// for one in vain does it.
//
// One may have gone on since it was seen. Ended while it waits for the standby,
// its write would show without it. So its commit's lock is taken first.
func (d *DB) evictStalled() error {
	return d.QueryRow(`SELECT count(CASE WHEN pg_try_advisory_xact_lock(` + committing + `, pid) THEN pg_terminate_backend(pid, 1000) END)
		FROM ` + overdue + ` AND wait_event = 'ClientRead'`).Scan(new(int64))
}

// requireStandby refuses a new connection for writing while a commit is stuck
// waiting for the standby. Each such commit keeps its session after we have given
// up on it, and more of them would use up the connection limit.
func requireStandby(ctx context.Context, conn *pgx.Conn) error {
	var stuck int64
	err := session{ctx, conn}.start(newStatement(scan(&stuck), `SELECT count(*) FROM `+overdue+` AND wait_event = 'SyncRep'`))
	if err == nil && stuck > 0 {
		err = fmt.Errorf("the synchronous standby is away: %d commits wait for it", stuck)
	}
	return err
}
