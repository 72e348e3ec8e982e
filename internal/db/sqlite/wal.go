package sqlite

import (
	"errors"
	"fmt"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
)

const (
	minWALLimit = 512 << 10
	maxWALLimit = 32 << 20
	frameBytes  = 4096 + 24 // a page in the WAL

	lostWALWait      = 10 * time.Minute
	walCheckInterval = 10 * time.Millisecond
	readersWait      = 500 * time.Millisecond // for readers to leave a WAL that is over the limit
)

var errWALKeptOut = errors.New("a reader or a full disk keeps the WAL out of the database file; if orderd ends before that is put right, restore a backup")

// checkpointPages is half the WAL's limit. There the writer copies the WAL into the
// file, and writes wait. Another connection starts on it at three quarters of that,
// so that little is left by then.
func (d *DB) checkpointPages() int64 { return d.disk.walLimit / 2 / frameBytes }

// checkpoint also counts the frames in the WAL, and those that are in the file too.
func (d *DB) checkpoint(mode string) (done bool, frames, copied int64, err error) {
	var busy int
	err = d.writer.QueryRow(`PRAGMA wal_checkpoint(`+mode+`)`).Scan(&busy, &frames, &copied)
	return err == nil && busy == 0 && copied == frames, frames, copied, err
}

// checkWAL fails if the WAL was emptied while its index lists frames. A commit
// would leave a hole in it, which a checkpoint would copy into the file.
func (d *DB) checkWAL() error {
	if wal := d.path + "-wal"; fileguard.Size(wal) == 0 {
		if _, frames, _, _ := d.checkpoint("NOOP"); frames > 0 && fileguard.Size(wal) == 0 {
			return fmt.Errorf("%w: %s is missing or empty; restart orderd", db.ErrFilesGone, wal)
		}
	}
	return nil
}

// rescue follows a failed commit. What was acknowledged may be in a WAL that only
// we can reach, and a WAL that cannot grow may start afresh. Ours must not be left
// beside a file that has replaced the database. It fails while ours is not saved.
func (d *DB) rescue(cause error) error {
	mode, gone := "PASSIVE", d.files.Check() != nil
	if gone && d.files.Replaced() {
		mode = "TRUNCATE"
	} else if !gone && !errors.Is(cause, db.ErrDiskFull) {
		return nil
	}
	if done, _, _, err := d.checkpoint(mode); gone && !done && (err == nil || errors.Is(err, db.ErrDiskFull)) {
		return errWALKeptOut
	} else if err != nil && d.files.Parted() {
		return fmt.Errorf("the WAL cannot be saved into the database file (%w), so orders may be lost and the file damaged; restore a backup", err)
	}
	return nil
}

// saveLostWAL is rescue's last chance. It waits for a reader to go, or for room.
func (d *DB) saveLostWAL() error {
	for start := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		if err := d.rescue(nil); !errors.Is(err, errWALKeptOut) || time.Since(start) > lostWALWait {
			return err
		}
	}
}

// boundWAL runs between commits. SQLite starts the WAL afresh only at a moment
// when no reader is in it, and readers that overlap never leave it one. So when
// it is too large, writes pause until the readers under way have finished.
func (d *DB) boundWAL() {
	if time.Since(d.walChecked) < walCheckInterval {
		return
	}
	d.walChecked = time.Now()
	_, frames, copied, _ := d.checkpoint("NOOP")
	if frames-copied >= d.checkpointPages()*3/4 {
		select {
		case d.checkpoints <- struct{}{}:
		default:
		}
	}
	for start, size := time.Now(), frames*frameBytes; fileguard.Size(d.path+"-wal") > d.disk.walLimit; time.Sleep(time.Millisecond) {
		if done, _, _, err := d.checkpoint("TRUNCATE"); done || size <= d.disk.walLimit {
			break // a file that is only larger than its frames is not worth a wait
		} else if size <= d.walTolerated {
			return
		} else if err != nil || time.Since(start) >= readersWait {
			d.walTolerated = 2 * size // a long read, such as a backup, must not make every commit wait
			return
		}
	}
	d.walTolerated = 0
}

// checkpointEarly runs until the database is closed.
func (d *DB) checkpointEarly(c *conn) {
	for range d.checkpoints {
		_ = c.exec(`PRAGMA wal_checkpoint(PASSIVE)`) // the writer's own does what this does not
	}
}
