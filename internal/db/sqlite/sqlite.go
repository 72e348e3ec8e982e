// Package sqlite keeps orderd's data in one SQLite file, in WAL mode. One connection
// does all the writing, and the writes that are waiting share a commit (group
// commit). Other connections read, and never wait for the writer.
//
// A write goes through these files:
//
//	group.go   which writes share a transaction, and how one fails without the others
//	commit.go  BEGIN IMMEDIATE and COMMIT, and the checks around them
//	tx.go      the db.Tx that a write's function is given
//
// A read goes through read.go. The rest looks after the file: open.go, format.go and
// upgrade.go at the start, then disk.go, wal.go, rescue.go and watch.go.
package sqlite

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
	"orderd/internal/db/sqlite/fileguard"
)

// DB is a db.DB on a SQLite file.
type DB struct {
	path      string // absolute, with symbolic links resolved
	files     *fileguard.Guard
	clock     *clock.Clock
	conns     []*conn      // all connections, in the order in which they were opened
	closeOnce func() error // calls close, the first time only

	// Reading.
	lookups   db.Queue[lookup] // for QueryRow
	listConns chan *conn       // the idle connections for Query

	// Writing.
	limiter  *db.WriteLimiter
	writes   db.Queue[*write] // its one worker is runGroup
	ids      db.IDs
	notified db.Signal
	probe    db.Probe
	written  atomic.Uint64
	commits  atomic.Uint64

	// Only runGroup uses these, so they need no lock. (disk.room is an atomic.)
	writer     *conn
	current    transaction
	commitTime time.Duration                   // a moving average of how long COMMIT takes
	commitHook func(commit func() error) error // Options.Commit
	disk       disk
	wal        wal

	checkpointer sync.WaitGroup // for the goroutine of checkpointInBackground
}

// Settled implements db.DB. With one writer, events commit in the order of their ids.
func (*DB) Settled(_, newest int64) (int64, error) { return newest, nil }

// Notified implements db.DB.
func (d *DB) Notified() <-chan struct{} { return d.notified.Next() }

// Wall implements db.DB.
func (d *DB) Wall(steady db.Time) db.Time { return steady - db.Time(d.clock.Now().Offset()) }

// Health implements db.DB.
func (d *DB) Health() error {
	if err := d.probe.Check(d); err != nil {
		return err
	}
	if d.disk.full() {
		return db.ErrDiskFull
	}
	return nil
}

// Stats implements db.DB.
func (d *DB) Stats() db.Stats {
	return db.Stats{
		Writes:     d.written.Load(),
		Commits:    d.commits.Load(),
		Waiting:    d.writes.Waiting(),
		Room:       d.disk.room.Load(),
		ReserveLow: d.disk.reserveLow.Load(),
	}
}

// Close commits the writes that are queued, and closes the connections. It may be
// called more than once.
func (d *DB) Close() error { return d.closeOnce() }

func (d *DB) close() error {
	d.writes.Close()
	d.lookups.Close()
	close(d.wal.checkpointWanted)
	d.checkpointer.Wait()
	for range numListConns {
		<-d.listConns // waits for a Query that is under way
	}
	close(d.listConns)

	rescueErr := d.rescueWALBeforeClose()
	closeErr := d.disconnect()
	return errors.Join(rescueErr, closeErr)
}

// disconnect closes the writer last, since the last connection to a file is the one
// that checkpoints it and removes the WAL.
func (d *DB) disconnect() error {
	d.files.Unregister()
	defer d.files.Close()
	var errs []error
	for _, c := range slices.Backward(d.conns) {
		errs = append(errs, c.close())
	}
	return errors.Join(errs...)
}
