package sqlite

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"time"

	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
)

const (
	maxWaiting   = 1024            // writes in the queue; the next is refused at once
	maxPerCommit = 256             // bounds how long the first in a commit waits for the last
	lockWait     = 2 * time.Second // for another process to let go of the file
	stallWait    = 5 * time.Second // for a commit, before those behind it are sent away
)

// job is one call of Write.
type job struct {
	fn   func(db.Tx) error
	err  error
	done chan struct{}
}

// Write queues fn for the one goroutine that writes. All writes that are
// waiting share a commit, and so a sync; a lone write commits at once.
func (d *DB) Write(fn func(db.Tx) error) error {
	j := &job{fn: fn, done: make(chan struct{})}
	if err := d.enqueue(j); err != nil {
		return err
	}
	<-j.done
	return j.err
}

func (d *DB) enqueue(j *job) error {
	d.closing.RLock()
	defer d.closing.RUnlock()
	if d.closed {
		return fmt.Errorf("%w: closed", db.ErrUnavailable)
	}
	select {
	case d.queue <- j:
		return nil
	default:
		return fmt.Errorf("%w: %d writes are waiting", db.ErrUnavailable, maxWaiting)
	}
}

func (d *DB) writeLoop() {
	for first := range d.queue {
		done := d.watch()
		batch, err := d.commit(first)
		done()
		if err != nil {
			// SQLite may have rolled back already; then this fails, harmlessly.
			_ = d.writer.exec("ROLLBACK")
			d.failed.Store(true)
		}
		for _, j := range batch {
			// Even a refusal may rest on rows of this commit, so it falls too.
			if err != nil {
				j.err = err
			}
			close(j.done)
		}
	}
}

// watch refuses the waiting jobs for as long as a commit is stuck on the disk.
func (d *DB) watch() (done func()) {
	ctx, cancel := context.WithCancel(context.Background())
	stalled := time.AfterFunc(stallWait, func() {
		for {
			select {
			case <-ctx.Done():
				return
			case j, open := <-d.queue:
				if !open {
					return
				}
				j.err = fmt.Errorf("%w: a commit has taken more than %s", db.ErrUnavailable, stallWait)
				close(j.done)
			}
		}
	})
	return func() { stalled.Stop(); cancel() }
}

// commit runs first, and the jobs waiting behind it, in one transaction. It
// returns the jobs it took, and the error that fails them all.
func (d *DB) commit(first *job) (batch []*job, err error) {
	limit := maxPerCommit
	if err = whileBusy(func() error { return d.writer.exec("BEGIN IMMEDIATE") }); err != nil {
		limit = maxWaiting + 1 // all have been waiting for the same lock
	}
	for j := first; j != nil; j = d.next(len(batch) < limit) {
		batch = append(batch, j)
		if err == nil {
			err = d.runAlone(j)
		}
	}
	if err != nil {
		return batch, err
	}
	if err = d.writer.exec("COMMIT"); err == nil {
		d.commits.Add(1)
	}
	return batch, err
}

// next is the next waiting job, if there is one and room for it.
func (d *DB) next(room bool) *job {
	if !room {
		return nil
	}
	if d.oneCore && len(d.queue) == 0 {
		// Let the requests that are ready catch up. They would otherwise never
		// overlap, and each would pay for its own sync.
		runtime.Gosched()
	}
	select {
	case j := <-d.queue:
		return j
	default:
		return nil
	}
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
			return t.err
		}
		if err := d.writer.exec("ROLLBACK TO job"); err != nil {
			return fmt.Errorf("%w: transaction lost after: %v", db.ErrUnavailable, j.err) //nolint:errorlint // one job's refusal must not become another's
		}
	}
	return d.writer.exec("RELEASE job")
}

func (d *DB) newTx() *tx { return &tx{conn: d.writer, now: db.Time(d.now().UnixMilli())} }

// whileBusy repeats try while another process holds the lock. SQLite's own
// waiting backs off so far that it misses the short gaps a busy server leaves.
func whileBusy(try func() error) error {
	err := try()
	for start := time.Now(); code(err) == lib.SQLITE_BUSY && time.Since(start) < lockWait; err = try() {
		time.Sleep(250 * time.Microsecond)
	}
	return err
}
