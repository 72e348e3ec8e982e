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
	repeatable bool  // it is a client's
	err        error // its own, as opposed to its commit's
}

type job = *db.Job[*write]

// Write queues fn for the one connection that writes. All writes that are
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

// write is the one worker that writes.
func (d *DB) write(first job) {
	for batch := []job{first}; len(batch) > 0; {
		var ran int
		var err error
		d.attempts.Add(1)
		batch, ran, err = d.commit(batch)
		d.attempts.Add(1)
		d.finish(batch[:ran], err)
		batch = batch[ran:] // those that a lost transaction never reached
	}
	d.boundWAL()
}

func (d *DB) finish(batch []job, err error) {
	if err == nil {
		d.commits.Add(1)
		d.disk.fits -= len(batch)
	} else {
		d.disk.fits = 0
		d.probe.Failed()
		_ = d.writer.exec("ROLLBACK") // fails only if SQLite has rolled back already
	}
	if errors.Is(err, db.ErrFilesGone) || errors.Is(err, db.ErrDiskFull) {
		d.rescue()
	}
	for _, j := range batch {
		// Even a refusal may rest on rows of this commit, so it falls with it.
		j.Finish(cmp.Or(err, j.Work.err))
	}
}

// commit runs batch, and the jobs that are waiting, in one transaction. It
// returns them all, how many it reached, and the error that fails those.
func (d *DB) commit(batch []job) (_ []job, ran int, _ error) {
	defer d.refuseIfStalled()()
	if err := d.enter(); err != nil {
		// All have been waiting for the same lock; none need wait for it again.
		batch = d.writes.Fill(batch, math.MaxInt)
		return batch, len(batch), err
	}
	for batch = d.fill(batch); ran < len(batch); batch = d.addLatecomers(batch) {
		next := batch[ran:]
		if once := slices.IndexFunc(next, func(j job) bool { return !j.Work.repeatable }); once >= 0 {
			next = next[:max(once, 1)]
		}
		n, err := d.runTogether(next, ran == 0)
		if ran += n; err != nil {
			return batch, ran, err
		}
	}
	return batch, ran, d.leave()
}

// enter and leave are what every commit does before and after its jobs.
func (d *DB) enter() error {
	if err := d.checkWAL(); err != nil {
		return err
	}
	if err := d.begin(); err != nil {
		return err
	}
	d.changed = false
	return cmp.Or(d.clock.follow(d.writer), d.measureRoom())
}

func (d *DB) leave() error {
	maxAge := db.Time(math.MaxInt64)
	if d.changed {
		maxAge = noteEvery
	}
	if err := cmp.Or(d.clock.save(d.writer, maxAge), d.files.Check()); err != nil {
		return err
	}
	return d.writer.exec("COMMIT")
}

// addLatecomers lets jobs join an open commit, but only on one core, where
// requests would otherwise never overlap and each would pay for its own sync.
// On more it would gather every caller, and leave the cores idle during the sync.
func (d *DB) addLatecomers(batch []job) []job {
	if !d.oneCore {
		return batch
	}
	if d.writes.Waiting() == 0 {
		runtime.Gosched() // let the requests that are ready catch up
	}
	return d.fill(batch)
}

func (d *DB) fill(batch []job) []job { return d.writes.Fill(batch, min(maxPerCommit, d.disk.fits)) }

// runTogether runs jobs in one savepoint, up to the first that fails. Those are
// then undone and each gets a savepoint of its own, so that no job's failure
// touches another. An error means that the whole transaction is lost.
//
// The first in a transaction need no savepoint, which would copy each page.
func (d *DB) runTogether(jobs []job, first bool) (ran int, _ error) {
	if !first {
		if err := d.writer.exec("SAVEPOINT jobs"); err != nil {
			return 1, err
		}
	}
	var t *tx
	ran = 1 + slices.IndexFunc(jobs, func(j job) bool {
		t = d.newTx()
		if j.Work.repeatable && d.disk.full() {
			j.Work.err = db.ErrDiskFull
		} else {
			j.Work.err = t.run(j.Work.fn)
		}
		return j.Work.err != nil
	})
	switch {
	case ran == 0 && first: // none failed
		return len(jobs), nil
	case ran == 0:
		return len(jobs), d.writer.exec("RELEASE jobs")
	case errors.Is(t.err, db.ErrUnavailable):
		return ran, t.err // the disk has failed, not the job
	}
	err := d.undo(first)
	if err != nil {
		return ran, fmt.Errorf("%w: the transaction is lost: %w", db.ErrUnavailable, errors.Join(t.err, err))
	}
	for i := 0; ran > 1 && i < ran && err == nil; i++ {
		_, err = d.runTogether(jobs[i:i+1], false)
	}
	return ran, err
}

func (d *DB) undo(wholly bool) error {
	if wholly {
		if err := d.writer.exec("ROLLBACK"); err != nil {
			return err
		}
		return d.begin()
	}
	clear(d.allowed)
	if err := d.writer.exec("ROLLBACK TO jobs"); err != nil {
		return err
	}
	return d.writer.exec("RELEASE jobs")
}

// begin takes the write lock before anything is read. A plain BEGIN would take
// it at the first write, and fail at once if another had committed meanwhile.
func (d *DB) begin() error {
	clear(d.allowed)
	return whileBusy(func() error { return d.writer.exec("BEGIN IMMEDIATE") })
}

// refuseIfStalled sends the waiting writes away for as long as a commit is stuck on
// the disk.
func (d *DB) refuseIfStalled() (committed func()) {
	done := make(chan struct{})
	timer := time.AfterFunc(stallWait, func() {
		for {
			for _, j := range d.writes.Fill(nil, math.MaxInt) {
				j.Finish(fmt.Errorf("%w: a commit has taken more than %s", db.ErrUnavailable, stallWait))
			}
			select {
			case <-done:
				return
			case <-time.After(time.Second):
			}
		}
	})
	return func() { timer.Stop(); close(done) }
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
