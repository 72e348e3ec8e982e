package sqlite

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"runtime"
	"time"

	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
)

const (
	maxPerCommit = 256             // bounds how long the first in a commit waits for the last
	lockWait     = 2 * time.Second // for another process to let go of the file
	writeWait    = 5 * time.Second // for the commits ahead
)

type write struct {
	fn         func(db.Tx) error
	repeatable bool  // it is a client's
	err        error // its own, as opposed to its commit's
}

type job = *db.Job[*write]

// Write queues fn for the one connection that writes. All writes that are
// waiting share a commit, and so a sync; a lone write commits at once.
func (d *DB) Write(fn func(db.Tx) error) error { return d.submit(0, &write{fn: fn}) }

// Batch implements db.DB.
func (d *DB) Batch(clientID int64, size int, fn func(db.Tx) error) error {
	if !d.places.Acquire(clientID, size) {
		return db.ErrFlood
	}
	defer d.places.Release(clientID, size)
	return d.submit(clientID, &write{fn: fn, repeatable: true})
}

func (d *DB) submit(clientID int64, w *write) error {
	err := d.writes.DoFor(clientID, w)
	if err == nil {
		d.written.Add(1)
	}
	return err
}

// write is the one worker that writes.
func (d *DB) write(first job) {
	for waiting := []job{first}; len(waiting) > 0; {
		batch, ran, err := d.commit(waiting)
		if err == nil {
			d.commits.Add(1)
			d.disk.fits -= ran
			if d.notify {
				d.notified.Broadcast()
			}
		} else {
			d.disk.fits = 0
			d.probe.Failed()
			_ = d.writer.exec("ROLLBACK") // fails only if SQLite has rolled back already
			err = errors.Join(err, d.rescue(err))
		}
		for _, j := range batch[:ran] {
			// Even a refusal may rest on rows of this commit, so it falls with it.
			j.Finish(cmp.Or(err, j.Work.err))
		}
		waiting = batch[ran:] // those that a lost transaction never reached
	}
	d.boundWAL()
}

// commit runs batch, and the jobs that are waiting, in one transaction. It
// returns them all, how many it reached, and the error that fails those.
//
// A savepoint keeps one job's failure from the others, but copies each page that
// the job touches. So clients' jobs go without, and start over if one of them fails.
func (d *DB) commit(batch []job) (_ []job, ran int, _ error) {
	if err := d.enter(); err != nil {
		// All have been waiting for the same lock; none need wait for it again.
		batch = d.writes.Fill(batch, math.MaxInt)
		return batch, len(batch), err
	}
	careful := false
	for batch = d.fill(batch); ran < len(batch); batch = d.addLatecomers(batch, ran) {
		w := batch[ran].Work
		ran, careful = ran+1, careful || !w.repeatable
		err := d.run(w, careful)
		if err == nil && w.err != nil && !careful {
			if err = d.enter(); err == nil {
				ran, careful = 0, true
			}
		}
		if err != nil {
			return batch, ran, err
		}
	}
	return batch, ran, d.leave()
}

// run undoes a job that fails: to its savepoint if careful, and else by ending the
// transaction. An error means that the transaction is lost.
func (d *DB) run(w *write, careful bool) error {
	undo := "ROLLBACK"
	if careful {
		undo = "ROLLBACK TO job"
		if err := d.writer.exec("SAVEPOINT job"); err != nil {
			return err
		}
	}
	t := d.newTx()
	if w.err = db.ErrDiskFull; !w.repeatable || !d.disk.full() {
		w.err = t.run(w.fn)
	}
	if errors.Is(t.err, db.ErrUnavailable) {
		return t.err // the disk has failed, not the job
	}
	if w.err != nil {
		clear(d.allowed)
		if err := d.writer.exec(undo); err != nil {
			return fmt.Errorf("%w: the transaction is lost: %w", db.ErrUnavailable, errors.Join(t.err, err))
		}
	}
	if careful {
		return d.writer.exec("RELEASE job")
	}
	return nil
}

// enter and leave are what every commit does before and after its jobs.
func (d *DB) enter() error {
	if err := d.checkWAL(); err != nil {
		return err
	}
	if err := d.begin(); err != nil {
		return cmp.Or(d.files.Check(), err) // which may be the cause
	}
	d.changed = false
	d.notify = false
	clear(d.allowed)
	return cmp.Or(d.clock.Follow(d.writer), d.measureRoom())
}

func (d *DB) leave() error {
	maxAge := db.Time(math.MaxInt64)
	if d.changed {
		maxAge = clock.NoteEvery
	}
	if err := cmp.Or(d.clock.Save(d.newTx(), maxAge), d.files.Check()); err != nil {
		return err
	}
	return d.writer.exec("COMMIT")
}

// addLatecomers lets the requests that are ready join an open commit. On one core
// they would otherwise never overlap, and each would pay for its own sync.
func (d *DB) addLatecomers(batch []job, ran int) []job {
	if ran < len(batch) {
		return batch
	}
	if d.writes.Waiting() == 0 {
		runtime.Gosched()
	}
	return d.fill(batch)
}

func (d *DB) fill(batch []job) []job { return d.writes.Fill(batch, min(maxPerCommit, d.disk.fits)) }

// begin takes the write lock before anything is read. A plain BEGIN would take
// it at the first write, and fail at once if another had committed meanwhile.
func (d *DB) begin() error {
	return whileBusy(func() error { return d.writer.exec("BEGIN IMMEDIATE") })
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
