package postgres

// An event gets its id from a sequence when it is inserted, but is visible only once
// it commits. So event 8 can appear before event 7, and a reader that went on to 8
// would never see 7.
//
// To prevent that, every write transaction first announces the last event id that
// had been handed out. Any event that it adds will have a higher one. A reader can
// safely go as far as the lowest id that an open transaction has announced.
//
// The announcement is a shared advisory lock with the id as its key. Such a lock
// blocks nobody, ends with the transaction, and is visible to all servers in pg_locks.

import (
	"fmt"
	"time"

	"orderd/internal/db"
)

// An advisory lock has two keys, which pg_locks calls classid and objid. The first
// says what is announced, and the second is the number. A key holds 31 bits, so the
// number is taken modulo keyRange, and only differences under half of that count.
const (
	keyRange = `2147483648`

	advisoryLocksSQL = `pg_locks WHERE locktype = 'advisory'
		AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`
)

const (
	lastEventClass = `hashtext(current_schema() || ' event')`

	announceLastEventSQL = `pg_advisory_xact_lock_shared(` + lastEventClass + `,
		(coalesce(pg_sequence_last_value('events_id_seq'), 0) % ` + keyRange + `)::int)`

	// lagSQL is how far the lowest announced id is below $1, or 0 if none is.
	lagSQL = `
		SELECT coalesce(max(lag), 0) FROM (
			SELECT ($1::bigint - objid::bigint) % ` + keyRange + ` AS lag
			FROM ` + advisoryLocksSQL + ` AND classid = ` + lastEventClass + `::oid
		) AS writers
		WHERE lag BETWEEN 0 AND ` + keyRange + ` / 2`
)

const (
	// A reader waits this long for all events to settle, and then takes those that have.
	settleAllTimeout = 250 * time.Millisecond
	// If none has, it evicts a stalled transaction once that is this old. A server
	// that is still running would soon give up on it anyway.
	evictAge = timeout - time.Second

	maxPollInterval = 200 * time.Millisecond
)

// Settled implements db.DB. It polls until the transactions that may still add an
// event below newest have ended.
func (d *DB) Settled(lastRead, newest int64) (int64, error) {
	start := time.Now()
	for {
		var lag int64
		if err := d.QueryRow(lagSQL, newest).Scan(&lag); err != nil {
			return 0, err
		}
		settled := newest - lag
		if settled == newest {
			return settled, nil
		}
		waited := time.Since(start)
		if settled > lastRead && waited > settleAllTimeout {
			return settled, nil
		}
		if waited > timeout {
			return 0, fmt.Errorf("%w: a transaction that may add the next event has been open for over %s", db.ErrUnavailable, timeout)
		}
		if waited > settleAllTimeout {
			if err := d.evictStalled(evictAge); err != nil {
				return 0, err
			}
		}
		time.Sleep(min(time.Millisecond+waited/10, maxPollInterval))
	}
}
