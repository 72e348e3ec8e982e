package sqlite

import (
	"os"
	"time"
)

const (
	// At checkpointPages the writer copies the WAL into the file, and writes wait.
	// Another connection starts on it earlier, so that little is left by then.
	checkpointPages      = 4000
	earlyCheckpointPages = 3000

	walLimitBytes    = 32 << 20 // twice what SQLite's own checkpoints let it reach
	walCheckInterval = 10 * time.Millisecond
	readersWait      = 500 * time.Millisecond // for readers to leave a WAL that is over the limit
)

// boundWAL runs between commits. SQLite starts the WAL afresh only at a moment
// when no reader is in it, and readers that overlap never leave it one. So when
// it is too large, writes pause until the readers under way have finished.
func (d *DB) boundWAL() {
	if time.Since(d.walChecked) < walCheckInterval {
		return
	}
	d.walChecked = time.Now()
	var busy, frames, copied int
	if d.writer.QueryRow(`PRAGMA wal_checkpoint(NOOP)`).Scan(&busy, &frames, &copied) == nil && frames-copied >= earlyCheckpointPages {
		select {
		case d.checkpoints <- struct{}{}:
		default:
		}
	}
	wal, err := os.Stat(d.path + "-wal")
	if err != nil || wal.Size() <= walLimitBytes {
		d.walTolerated = 0
		return
	}
	if wal.Size() <= d.walTolerated {
		return
	}
	for start := time.Now(); time.Since(start) < readersWait; time.Sleep(time.Millisecond) {
		if err := d.writer.QueryRow(`PRAGMA wal_checkpoint(RESTART)`).Scan(&busy, &frames, &copied); err != nil {
			break
		}
		if busy == 0 {
			return
		}
	}
	// A long read, such as a backup, must not make every commit wait.
	d.walTolerated = 2 * wal.Size()
}

// checkpointEarly runs until the database is closed.
func (d *DB) checkpointEarly(c *conn) {
	for range d.checkpoints {
		_ = c.exec(`PRAGMA wal_checkpoint(PASSIVE)`) // the writer's own does what this does not
	}
}
