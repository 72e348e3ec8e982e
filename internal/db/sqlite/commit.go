package sqlite

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"time"

	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
)

const (
	maxPerCommit = 256             // bounds how long the first in a commit waits for the last
	lockWait     = 2 * time.Second // for another process to let go of the file
	stallWait    = 5 * time.Second // for a commit, before those behind it are sent away
)

// Write queues fn for the one goroutine that writes. All writes that are
// waiting share a commit, and so a sync; a lone write commits at once.
func (d *DB) Write(fn func(db.Tx) error) error {
	err := d.submit(d.writes, fn)
	if err == nil {
		d.written.Add(1)
	}
	return err
}

func (d *DB) writeLoop() {
	for first := range d.writes {
		stopWatch := d.watch()
		batch, err := d.commit(first)
		stopWatch()
		if err == nil {
			d.commits.Add(1)
		} else {
			d.probe.Failed()
			_ = d.writer.exec("ROLLBACK") // fails only if SQLite has rolled back already
		}
		for _, j := range batch {
			// Even a refusal may rest on rows of this commit, so it falls with it.
			j.finish(cmp.Or(err, j.err))
		}
		d.boundWAL()
	}
}

// commit runs first, and the jobs waiting behind it, in one transaction. It
// returns the jobs it took, and the error that fails them all.
func (d *DB) commit(first *job) (batch []*job, err error) {
	if err := d.begin(); err != nil {
		// All have been waiting for the same lock; none need wait for it again.
		for j := first; j != nil; j = next(d.writes) {
			batch = append(batch, j)
		}
		return batch, err
	}
	for j := first; j != nil; j = next(d.writes) {
		batch = append(batch, j)
		if err := d.runAlone(j); err != nil {
			return batch, err
		}
		if len(batch) == maxPerCommit {
			break
		}
		if d.oneCore && len(d.writes) == 0 {
			// Let the requests that are ready catch up. They would otherwise
			// never overlap, and each would pay for its own sync.
			runtime.Gosched()
		}
	}
	if err := d.checkFile(); err != nil {
		return batch, err
	}
	return batch, d.writer.exec("COMMIT")
}

// runAlone runs j in a savepoint, so that its failure touches no other job.
// An error means that the whole transaction is lost.
func (d *DB) runAlone(j *job) error {
	if err := d.writer.exec("SAVEPOINT job"); err != nil {
		return err
	}
	t := d.newTx()
	if j.err = t.run(j.fn); j.err != nil {
		if errors.Is(t.err, db.ErrUnavailable) {
			return t.err // the disk has failed, not the job
		}
		if err := d.writer.exec("ROLLBACK TO job"); err != nil {
			return fmt.Errorf("%w: the transaction is lost: %w", db.ErrUnavailable, errors.Join(t.err, err))
		}
	}
	return d.writer.exec("RELEASE job")
}

// begin takes the write lock.
func (d *DB) begin() error {
	return whileBusy(func() error { return d.writer.exec("BEGIN IMMEDIATE") })
}

func (d *DB) newTx() *tx { return &tx{conn: d.writer, now: db.Time(d.now().UnixMilli())} }

// watch refuses the waiting writes for as long as a commit is stuck on the disk.
func (d *DB) watch() (stop func()) {
	stopped := make(chan struct{})
	stalled := time.AfterFunc(stallWait, func() {
		for {
			select {
			case <-stopped:
				return
			case j, open := <-d.writes:
				if !open {
					return
				}
				j.finish(fmt.Errorf("%w: a commit has taken more than %s", db.ErrUnavailable, stallWait))
			}
		}
	})
	return func() { stalled.Stop(); close(stopped) }
}

// whileBusy repeats try while another process holds the lock. SQLite's own
// waiting backs off so far that it misses the short gaps a busy server leaves.
func whileBusy(try func() error) error {
	err := try()
	for start := time.Now(); code(err) == lib.SQLITE_BUSY && time.Since(start) < lockWait; err = try() {
		time.Sleep(250 * time.Microsecond)
	}
	return err
}
