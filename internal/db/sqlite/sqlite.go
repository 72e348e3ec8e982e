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
	commits atomic.Uint64
	failed  atomic.Bool // a commit has failed since Health last saw one succeed

	closing sync.RWMutex
	closed  bool
}

// AwaitWriters has nothing to wait for: with one writer, ids commit in order.
func (*DB) AwaitWriters(string) error { return nil }

// Health takes the write lock. That writes nothing, so it cannot see a full
// disk; after a failed commit it therefore tries a write larger than an order.
func (d *DB) Health() error {
	if file, err := os.Stat(d.path); err != nil || !os.SameFile(file, d.file) {
		return fmt.Errorf("%w: %s was moved or deleted", db.ErrUnavailable, d.path)
	}
	failed := d.failed.Load()
	err := d.Write(func(tx db.Tx) error {
		if failed {
			return tx.Exec(`REPLACE INTO health_probe VALUES (1, randomblob(131072))`)
		}
		return tx.Query(`SELECT count(*) FROM health_probe`).Scan(new(int64))
	})
	if err == nil && failed {
		d.failed.Store(false)
	}
	return err
}

// Stats implements db.DB.
func (d *DB) Stats() db.Stats { return db.Stats{Commits: d.commits.Load(), Waiting: len(d.writes)} }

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
