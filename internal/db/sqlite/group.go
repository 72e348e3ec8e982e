package sqlite

import (
	"errors"
	"fmt"
	"math"
	"runtime"
	"time"

	"orderd/internal/db"
)

// The limits of a group. See groupIsFull.
const (
	minGroupWrites = 32
	maxGroupWrites = 256
	maxGroupBytes  = 512 << 10
)

// queueTimeout is how long a write may wait for the commits ahead of it.
const queueTimeout = 5 * time.Second

// write is one call of Write or Batch.
type write struct {
	fn        func(db.Tx) error
	fromBatch bool  // so it is a client's, and fn may be run again
	size      int   // of the client's request
	err       error // from the last run of fn; the commit may still fail
}

// group is the writes that share one transaction, and so one sync to disk.
type group struct {
	jobs       []*db.Job[*write]
	bytes      int       // the sum of the writes' sizes
	started    time.Time // when the first write began to run
	savepoints bool      // whether each further write gets a savepoint
}

// Write implements db.DB. A lone write commits at once: no timer waits for others.
func (d *DB) Write(fn func(db.Tx) error) error {
	return d.writes.Do(&write{fn: fn})
}

// Batch implements db.DB.
func (d *DB) Batch(clientID int64, size int, fn func(db.Tx) error) error {
	if !d.limiter.Acquire(clientID, size) {
		return db.ErrFlood
	}
	defer d.limiter.Release(clientID, size)
	return d.writes.DoFor(clientID, &write{fn: fn, fromBatch: true, size: size})
}

// runGroup is the one worker of the write queue. It commits the given write together
// with those that wait behind it, and only then answers their callers.
func (d *DB) runGroup(first *db.Job[*write]) {
	g := &group{jobs: []*db.Job[*write]{first}}
	if err := d.commitGroup(g); err != nil {
		err = d.abort(err)
		// A write's own error is dropped too. It may be a refusal that was caused by
		// an earlier write of this group, which has just been undone.
		for _, job := range g.jobs {
			job.Finish(err)
		}
	} else {
		for _, job := range g.jobs {
			if job.Work.err == nil {
				d.written.Add(1)
			}
			job.Finish(job.Work.err)
		}
	}
	d.limitWAL()
}

// commitGroup runs and commits the group, which grows meanwhile. An error fails all of it.
func (d *DB) commitGroup(g *group) error {
	if err := d.begin(); err != nil {
		// The writes in the queue would fail in the same way, each after its own wait
		// for the lock. Fail them now.
		g.jobs = d.writes.Fill(g.jobs, math.MaxInt)
		return err
	}
	g.started = time.Now()
	for w := g.jobs[0].Work; w != nil; w = d.takeNext(g) {
		g.bytes += w.size
		if err := d.runIsolated(g, w); err != nil {
			return err
		}
	}
	return d.commit(len(g.jobs))
}

// takeNext moves the next waiting write into the group. It returns nil if there is
// none, or if the group is full.
func (d *DB) takeNext(g *group) *write {
	if d.groupIsFull(g, time.Since(g.started)) {
		return nil
	}
	if d.writes.Waiting() == 0 {
		// Let the requests that are ready to run reach the queue. On one core they
		// would otherwise never overlap, and each would pay for its own sync.
		runtime.Gosched()
	}
	before := len(g.jobs)
	g.jobs = d.writes.Fill(g.jobs, before+1)
	if len(g.jobs) == before {
		return nil
	}
	return g.jobs[before].Work
}

// groupIsFull says whether g, whose writes have run for ranFor, must commit now.
//
// A large group saves syncs, but its first write waits for its last, and the other
// cores have no answers to send meanwhile. So a group ends once it has run for as
// long as a commit takes: soon on a fast disk, and late on a slow one.
func (d *DB) groupIsFull(g *group, ranFor time.Duration) bool {
	writes := len(g.jobs)
	if writes >= maxGroupWrites || g.bytes >= maxGroupBytes || writes >= d.disk.writesThatFit {
		return true
	}
	return writes >= minGroupWrites && ranFor > d.commitTime
}

// runIsolated runs w, the group's newest write. If w fails, only its own changes
// are undone. It and the functions below return an error only if the whole
// transaction is lost; a write's own error is in w.err.
//
// A savepoint around every write would be simpler, but it copies each page that the
// write touches, and few writes fail. So a group goes without until one does.
func (d *DB) runIsolated(g *group, w *write) error {
	if !w.fromBatch {
		g.savepoints = true // Write runs its function only once, so there is no starting over
	}
	if g.savepoints {
		return d.runInSavepoint(w)
	}
	if err := d.callFn(w); err != nil {
		return err
	}
	if w.err != nil {
		return d.startOverWithSavepoints(g, w.err)
	}
	return nil
}

// startOverWithSavepoints undoes the whole group, whose last write has failed with
// cause, and runs every write again.
func (d *DB) startOverWithSavepoints(g *group, cause error) error {
	if err := d.undo("ROLLBACK", cause); err != nil {
		return err
	}
	if err := d.begin(); err != nil {
		return err
	}
	g.savepoints = true
	for _, job := range g.jobs {
		if err := d.runInSavepoint(job.Work); err != nil {
			return err
		}
	}
	return nil
}

func (d *DB) runInSavepoint(w *write) error {
	if err := d.writer.exec("SAVEPOINT write"); err != nil {
		return err
	}
	if err := d.callFn(w); err != nil {
		return err
	}
	if w.err != nil {
		if err := d.undo("ROLLBACK TO write", w.err); err != nil {
			return err
		}
	}
	return d.writer.exec("RELEASE write")
}

// callFn calls the write's function, and puts its result in w.err. It undoes nothing.
func (d *DB) callFn(w *write) error {
	if w.fromBatch && d.disk.full() {
		w.err = db.ErrDiskFull
		return nil
	}
	t := d.newTx()
	w.err = t.run(w.fn)
	if errors.Is(t.err, db.ErrUnavailable) {
		return t.err // a statement met a fault of the disk, which fails the whole group
	}
	return nil
}

// undo runs a ROLLBACK statement after a write has failed with cause. The statement
// fails if SQLite has already rolled back the whole transaction, as some errors make it do.
func (d *DB) undo(rollback string, cause error) error {
	clear(d.current.notFound) // the rollback may bring back a row that was not found
	if err := d.writer.exec(rollback); err != nil {
		// Every write of the group gets this error, so it quotes cause and does not wrap it.
		return fmt.Errorf("%w: the transaction is lost after %q: %w", db.ErrUnavailable, cause.Error(), err)
	}
	return nil
}
