package sqlite

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"time"

	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
)

const (
	maxPerCommit = 256             // bounds how long the first in a commit waits for the last
	lockWait     = 2 * time.Second // for another process to let go of the file
	stallWait    = 5 * time.Second // for a commit, before those behind it are sent away
)

type write struct {
	fn         func(db.Tx) error
	repeatable bool
	err        error // its own, as opposed to its commit's
}

type job = *db.Job[*write]

// Write queues fn for the one goroutine that writes. All writes that are
// waiting share a commit, and so a sync; a lone write commits at once.
func (d *DB) Write(fn func(db.Tx) error) error { return d.submit(&write{fn: fn}) }

// WriteFor implements db.DB.
func (d *DB) WriteFor(clientID int64, fn func(db.Tx) error) error {
	if !d.places.Take(clientID) {
		return db.ErrFlood
	}
	defer d.places.Leave(clientID)
	return d.submit(&write{fn: fn, repeatable: true})
}

func (d *DB) submit(w *write) error {
	err := d.writes.Do(w)
	if err == nil {
		d.written.Add(1)
	}
	return err
}

func (d *DB) writeLoop() {
	for first := range d.writes.Jobs {
		stopWatch := d.watch()
		batch, err := d.commit(first)
		stopWatch()
		if err == nil {
			d.commits.Add(1)
		} else {
			d.probe.Failed()
			_ = d.writer.exec("ROLLBACK") // fails only if SQLite has rolled back already
		}
		if errors.Is(err, db.ErrFilesGone) {
			// What was acknowledged may now be in a WAL that only we can reach.
			_ = d.writer.exec("PRAGMA wal_checkpoint(PASSIVE)") // the next commit tries again
		}
		for _, j := range batch {
			// Even a refusal may rest on rows of this commit, so it falls with it.
			j.Finish(cmp.Or(err, j.Work.err))
		}
		d.boundWAL()
	}
}

// commit runs first, and the jobs waiting behind it, in one transaction. It
// returns the jobs it took, and the error that fails them all.
func (d *DB) commit(first job) (batch []job, err error) {
	batch = []job{first}
	if err := d.begin(); err != nil {
		// All have been waiting for the same lock; none need wait for it again.
		return d.writes.Fill(batch, math.MaxInt), err
	}
	for done := 0; ; {
		if batch = d.writes.Fill(batch, maxPerCommit); done == len(batch) {
			break
		}
		next := batch[done:]
		if once := slices.IndexFunc(next, func(j job) bool { return !j.Work.repeatable }); once >= 0 {
			next = next[:max(once, 1)]
		}
		if err := d.runTogether(next); err != nil {
			return batch, err
		}
		done += len(next)
		if d.oneCore && len(d.writes.Jobs) == 0 {
			// Let the requests that are ready catch up. They would otherwise
			// never overlap, and each would pay for its own sync.
			runtime.Gosched()
		}
	}
	if err := d.files.check(); err != nil {
		return batch, err
	}
	return batch, d.writer.exec("COMMIT")
}

// runTogether runs jobs in one savepoint. If one fails, all are undone and each
// gets a savepoint of its own, so that no job's failure touches another. An
// error means that the whole transaction is lost.
func (d *DB) runTogether(jobs []job) error {
	if err := d.writer.exec("SAVEPOINT jobs"); err != nil {
		return err
	}
	var t *tx
	if !slices.ContainsFunc(jobs, func(j job) bool {
		t = d.newTx()
		j.Work.err = t.run(j.Work.fn)
		return j.Work.err != nil
	}) {
		return d.writer.exec("RELEASE jobs")
	}
	if errors.Is(t.err, db.ErrUnavailable) {
		return t.err // the disk has failed, not the job
	}
	clear(d.allowed)
	if err := d.writer.exec("ROLLBACK TO jobs"); err != nil {
		return fmt.Errorf("%w: the transaction is lost: %w", db.ErrUnavailable, errors.Join(t.err, err))
	}
	if err := d.writer.exec("RELEASE jobs"); err != nil || len(jobs) == 1 {
		return err
	}
	for one := range slices.Chunk(jobs, 1) {
		if err := d.runTogether(one); err != nil {
			return err
		}
	}
	return nil
}

// begin takes the write lock before anything is read. A plain BEGIN would take
// it at the first write, and fail at once if another had committed meanwhile.
func (d *DB) begin() error {
	clear(d.allowed)
	return whileBusy(func() error { return d.writer.exec("BEGIN IMMEDIATE") })
}

// watch refuses the waiting writes for as long as a commit is stuck on the disk.
func (d *DB) watch() (stop func()) {
	stopped := make(chan struct{})
	stalled := time.AfterFunc(stallWait, func() {
		for {
			select {
			case <-stopped:
				return
			case j, open := <-d.writes.Jobs:
				if !open {
					return
				}
				j.Finish(fmt.Errorf("%w: a commit has taken more than %s", db.ErrUnavailable, stallWait))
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
