// Package postgres implements db.DB on a PostgreSQL database that many servers share.
// A server, in this package, is an orderd process.
//
// Most of a request's time would go to round trips and to the commit's sync. So
// statements are pipelined (sent together, without waiting for each result), and the
// writes that wait at the same moment share a transaction (group commit).
//
// Read the files in this order:
//
//	session.go    a pipeline of statements on one connection
//	read.go       queries outside a transaction
//	commit.go     BEGIN and COMMIT
//	solo.go       a write that has a transaction to itself
//	group.go      group commit, with grouptx.go
//	settled.go    how the feed avoids skipping an event that commits late
//	stalled.go    ending the sessions of a server that has died
//	sequences.go  keeping sequences ahead of the rows
//
// The other files open the database and manage its connections.
package postgres

import (
	"errors"
	"sync/atomic"
	"time"

	"orderd/internal/db"
)

// timeout is how long a job may wait in a queue. Its query or transaction may then
// take as long again.
const timeout = 5 * time.Second

// DB is a db.DB on PostgreSQL.
type DB struct {
	// Reads have their own connections, so that they go on while writes are stuck.
	readers *pool
	writers *pool

	lookups db.Queue[*statement] // calls of QueryRow, which share a pipeline
	grouped db.Queue[write]      // writes that may share a transaction
	solo    db.Queue[write]      // writes that need their own
	limiter *db.WriteLimiter

	prologueSQL string       // built once, since every transaction sends it
	clockOffset atomic.Int64 // see Wall
	ids         db.IDs
	notified    db.Signal
	probe       db.Probe
	writes      atomic.Uint64
	commits     atomic.Uint64
}

// write is the function that is given to Write or Batch.
type write = func(db.Tx) error

// Write gives fn a transaction of its own.
func (d *DB) Write(fn write) error {
	err := d.solo.Do(fn)
	return d.afterWrite(err)
}

// Batch tries fn in a group. If it does not succeed there, it gets a transaction of its own.
func (d *DB) Batch(clientID int64, size int, fn write) error {
	if !d.limiter.Acquire(clientID, size) {
		return db.ErrFlood
	}
	defer d.limiter.Release(clientID, size)

	err := d.grouped.DoFor(clientID, fn)
	if errors.Is(err, errRunSolo) {
		err = d.solo.DoFor(clientID, fn)
	}
	return d.afterWrite(err)
}

// afterWrite records the result of a write, and returns it.
func (d *DB) afterWrite(err error) error {
	if err == nil {
		d.writes.Add(1)
		return nil
	}
	if errors.Is(err, db.ErrUnavailable) {
		d.probe.Failed()
	}
	if sqlState(err) == queryCanceled {
		// The write has timed out, perhaps waiting for the locks of a dead server.
		evictErr := d.evictStalled(overdueAge)
		return errors.Join(err, evictErr)
	}
	return err
}

// Notified implements db.DB.
func (d *DB) Notified() <-chan struct{} { return d.notified.Next() }

// Health implements db.DB.
func (d *DB) Health() error { return d.probe.Check(d) }

// Stats implements db.DB.
func (d *DB) Stats() db.Stats {
	return db.Stats{
		Writes:  d.writes.Load(),
		Commits: d.commits.Load(),
		Waiting: d.grouped.Waiting() + d.solo.Waiting(),
	}
}

// Close implements db.DB.
func (d *DB) Close() error {
	d.grouped.Close()
	d.solo.Close()
	d.lookups.Close()
	d.writers.conns.Close()
	d.readers.conns.Close()
	return nil
}
