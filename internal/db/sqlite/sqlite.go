// Package sqlite keeps orderd's data in one SQLite file. One connection writes,
// with shared commits; others read.
package sqlite

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
	"orderd/internal/db/sqlite/fileguard"
)

// DB is a db.DB on a SQLite file.
type DB struct {
	path    string // absolute, and through no link
	files   *fileguard.Set
	clock   *clock.Clock
	disk    disk
	ids     db.IDs
	conns   []*conn // all of them, the writer last
	closing func() error
	helpers sync.WaitGroup

	lookUps db.Queue[lookUp]
	listers chan *conn

	writer   *conn
	writes   db.Queue[*write]
	places   *db.WriteLimiter
	allowed  map[question]bool // what LockedExists has found nothing for, in this commit
	changed  bool              // this commit has changed a row
	notify   bool              // this commit has called Notify
	notified db.Signal
	written  atomic.Uint64
	commits  atomic.Uint64
	probe    db.Probe

	checkpoints  chan struct{}
	walChecked   time.Time
	walTolerated int64 // a size up to which boundWAL does not wait again
}

// Settled has nothing to wait for: with one writer, ids commit in order.
func (*DB) Settled(_, newest int64) (int64, error) { return newest, nil }

// Notified implements db.DB.
func (d *DB) Notified() <-chan struct{} { return d.notified.Next() }

// Wall implements db.DB.
func (d *DB) Wall(at db.Time) db.Time { return at - db.Time(d.clock.Now().Offset()) }

// Health implements db.DB.
func (d *DB) Health() error {
	err := d.probe.Check(d)
	if err == nil && d.disk.full() {
		return db.ErrDiskFull
	}
	return err
}

// Stats implements db.DB.
func (d *DB) Stats() db.Stats {
	return db.Stats{Writes: d.written.Load(), Commits: d.commits.Load(), Waiting: d.writes.Waiting(), Room: d.disk.room.Load()}
}

// Close commits what is queued. The last connection to a file then checkpoints
// it and removes the WAL.
func (d *DB) Close() error { return d.closing() }

func (d *DB) close() error {
	d.writes.Close()
	d.lookUps.Close()
	close(d.checkpoints)
	d.helpers.Wait()
	for range listConns {
		<-d.listers
	}
	close(d.listers)
	return errors.Join(d.saveLostWAL(), d.files.Leave(d.disconnect))
}

func (d *DB) disconnect() error {
	var errs []error
	for _, c := range d.conns {
		errs = append(errs, c.close())
	}
	return errors.Join(errs...)
}
