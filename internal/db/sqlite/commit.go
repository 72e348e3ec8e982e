package sqlite

import (
	"errors"
	"time"

	"orderd/internal/db"
)

const (
	lockTimeout       = 2 * time.Second // for another process to release the write lock
	lockRetryInterval = 250 * time.Microsecond
)

// transaction is what is known of the writer's open transaction. All writes of a
// group share it.
type transaction struct {
	changed  bool                 // a row has changed
	notify   bool                 // a write has called Tx.Notify
	notFound map[existsQuery]bool // the cache of Tx.LockedExists: the queries that found no row
}

func newTransaction() transaction {
	return transaction{notFound: map[existsQuery]bool{}}
}

// begin opens a transaction on the writer, if the files are fit for one.
func (d *DB) begin() error {
	if err := d.checkWALNotEmptied(); err != nil {
		return err
	}
	if err := d.beginImmediate(); err != nil {
		if goneErr := d.files.Check(); goneErr != nil {
			return goneErr // the likely cause, and it names the remedy
		}
		return err
	}
	d.current = newTransaction()
	// Another process on this file may have changed the clock's record.
	if err := d.clock.Load(d.writer); err != nil {
		return err
	}
	return d.measureRoom()
}

// beginImmediate takes the write lock before anything is read. A plain BEGIN would
// take it at the first write, and fail at once if another process had committed
// since the first read.
func (d *DB) beginImmediate() error {
	return retryWhileBusy(func() error { return d.writer.exec("BEGIN IMMEDIATE") })
}

// commit commits the open transaction, which holds the given number of writes.
func (d *DB) commit(writes int) error {
	if err := d.clock.SaveIfNeeded(d.newTx(), d.current.changed); err != nil {
		return err
	}
	// A commit to a file that was deleted or moved would succeed, and be lost.
	if err := d.files.Check(); err != nil {
		return err
	}
	start := time.Now()
	if err := d.execCommit(); err != nil {
		return err
	}
	if d.current.changed { // a commit without changes does not sync, so its time says nothing
		// An exponential moving average, in which this commit weighs an eighth.
		d.commitTime = (7*d.commitTime + time.Since(start)) / 8
	}
	d.commits.Add(1)
	d.disk.writesThatFit -= writes
	if d.current.notify {
		d.notified.Broadcast()
	}
	return nil
}

func (d *DB) execCommit() error {
	commit := func() error { return d.writer.exec("COMMIT") }
	if d.commitHook != nil {
		return d.commitHook(commit)
	}
	return commit()
}

// abort cleans up after a transaction that has failed with cause, and returns the
// error for its callers.
func (d *DB) abort(cause error) error {
	_ = d.writer.exec("ROLLBACK") // fails only if no transaction is open
	d.disk.writesThatFit = 0      // so that the next transaction measures the disk
	d.probe.Failed()
	if errors.Is(cause, db.ErrDiskFull) {
		// A WAL that cannot grow can be reused from its start, once it is checkpointed.
		_, _ = d.checkpoint(checkpointPassive)
	}
	rescueErr := d.rescueWAL()
	return errors.Join(cause, rescueErr)
}

// retryWhileBusy repeats try while another process holds the lock, up to lockTimeout.
// SQLite's own busy_timeout backs off so far that it misses the short gaps between
// a busy server's transactions.
func retryWhileBusy(try func() error) error {
	deadline := time.Now().Add(lockTimeout)
	for {
		err := try()
		if !isBusy(err) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(lockRetryInterval)
	}
}
