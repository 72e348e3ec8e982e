// Package sqlite keeps orderd's data in one SQLite file: one connection that
// writes, with shared commits, and two that read.
package sqlite

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"orderd/internal/db"
)

// DB is a db.DB on a SQLite file.
type DB struct {
	path    string
	file    os.FileInfo
	now     func() time.Time
	writer  *conn
	readers []*conn
	writes  chan *job
	reads   chan *job
	oneCore bool
	workers sync.WaitGroup
	written atomic.Uint64
	commits atomic.Uint64
	probe   db.Probe

	walChecked   time.Time
	walTolerated int64 // a size up to which boundWAL does not try again

	closing sync.RWMutex
	closed  bool
}

// AwaitWriters has nothing to wait for: with one writer, ids commit in order.
func (*DB) AwaitWriters(string) error { return nil }

// Health implements db.DB.
func (d *DB) Health() error { return d.probe.Check(d) }

// checkFile notices a file that is gone, which SQLite would go on writing to.
func (d *DB) checkFile() error {
	if file, err := os.Stat(d.path); err != nil || !os.SameFile(file, d.file) {
		return fmt.Errorf("%w: %s was moved, replaced or deleted", db.ErrUnavailable, d.path)
	}
	return nil
}

// Stats implements db.DB.
func (d *DB) Stats() db.Stats {
	return db.Stats{Writes: d.written.Load(), Commits: d.commits.Load(), Waiting: len(d.writes)}
}

// Close commits what is queued. The last connection to a file then checkpoints
// it and removes the WAL.
func (d *DB) Close() error {
	d.closing.Lock()
	again := d.closed
	d.closed = true
	d.closing.Unlock()
	if again {
		return nil
	}
	close(d.writes)
	close(d.reads)
	d.workers.Wait()
	return d.disconnect()
}

func (d *DB) disconnect() error {
	var errs []error
	for _, c := range append(d.readers, d.writer) {
		if c != nil {
			errs = append(errs, c.close())
		}
	}
	return errors.Join(errs...)
}
