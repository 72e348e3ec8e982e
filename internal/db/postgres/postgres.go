// Package postgres keeps orderd's data in a PostgreSQL database that many
// servers share. Transactions overlap, and waiting writes share one: group.go.
package postgres

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"orderd/internal/db"
)

// deadline bounds the wait for a turn, and then the query or the transaction.
const deadline = 5 * time.Second

// DB is a db.DB on PostgreSQL.
type DB struct {
	// Reads have their own connections, so they go on while writes are stuck.
	readers, writers *pgxpool.Pool
	lookUps          db.Queue[*statement]
	grouped, alone   db.Queue[write]
	places           *db.WriteLimiter

	finalOffset      atomic.Pointer[db.Time]
	ids              db.IDs
	notified         db.Signal
	probe            db.Probe
	written, commits atomic.Uint64
}

type write = func(db.Tx) error

// Open connects to the host in url that can write, and brings the database to
// the newest format. Only with create may it be an empty one.
func Open(ctx context.Context, url string, create bool) (*DB, error) {
	d, err := connect(ctx, url, create)
	if err == nil {
		d.grouped.Add(d.writeGroup)
	}
	return d, err
}

// Write gives fn a transaction of its own.
func (d *DB) Write(fn write) error { return d.ended(d.alone.Do(fn)) }

// Batch tries fn in a group first.
func (d *DB) Batch(clientID int64, size int, fn write) error {
	if !d.places.Acquire(clientID, size) {
		return db.ErrFlood
	}
	defer d.places.Release(clientID, size)
	err := d.grouped.DoFor(clientID, fn)
	if errors.Is(err, errAlone) {
		err = d.alone.DoFor(clientID, fn)
	}
	return d.ended(err)
}

// ended acts on the result of a write.
func (d *DB) ended(err error) error {
	if err == nil {
		d.written.Add(1)
	} else if errors.Is(err, db.ErrUnavailable) {
		d.probe.Failed()
	}
	if sqlState(err) == timedOut {
		return errors.Join(err, d.evictStalled())
	}
	return err
}

func (d *DB) writeAlone(j *db.Job[write]) {
	j.Finish(d.transact(noLockTimeout, func(t tx) error {
		err := t.run(j.Work)
		return cmp.Or(t.flush(), err)
	}))
}

// Notified implements db.DB.
func (d *DB) Notified() <-chan struct{} { return d.notified.Next() }

// Health implements db.DB.
func (d *DB) Health() error { return d.probe.Check(d) }

// Stats implements db.DB.
func (d *DB) Stats() db.Stats {
	return db.Stats{Writes: d.written.Load(), Commits: d.commits.Load(), Waiting: d.grouped.Waiting() + d.alone.Waiting()}
}

// Close implements db.DB.
func (d *DB) Close() error {
	d.grouped.Close()
	d.alone.Close()
	d.lookUps.Close()
	d.writers.Close()
	d.readers.Close()
	return nil
}
