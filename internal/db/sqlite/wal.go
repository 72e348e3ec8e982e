package sqlite

import (
	"time"

	"orderd/internal/db/sqlite/fileguard"
)

// A commit appends the pages that it changed, as frames, to the write-ahead log
// (WAL). A checkpoint copies them into the database file, after which SQLite can
// reset the WAL. Three things keep the WAL small:
//
//   - at 3/8 of wal.limit, a checkpoint starts on another connection, and writes go on;
//   - at 1/2, SQLite's automatic checkpoint copies what is left, and writes wait;
//   - above the limit, limitWAL pauses writes until the readers have left the WAL.
const (
	minWALLimit = 512 << 10
	maxWALLimit = 32 << 20
	frameBytes  = 4096 + 24 // a page and its header

	walCheckInterval = 10 * time.Millisecond
	readersTimeout   = 500 * time.Millisecond // for readers to leave a WAL that is over the limit
)

// wal is what the writer remembers in order to limit the WAL's size.
type wal struct {
	limit            int64 // bytes
	checked          time.Time
	checkpointWanted chan struct{} // wakes checkpointInBackground

	// toleratedBytes is the size up to which the WAL may grow before writes pause again.
	// It is 0 unless a reader has outlasted readersTimeout. Without it, a long read,
	// such as a backup, would slow every commit.
	toleratedBytes int64
}

func (w *wal) heldByReader() bool { return w.toleratedBytes > 0 }

// autoCheckpointFrames is the size at which SQLite checkpoints as part of a commit.
func (w *wal) autoCheckpointFrames() int64 { return w.limit / 2 / frameBytes }

func (d *DB) walPath() string { return d.path + "-wal" }

// chooseWALLimit returns an eighth of the disk, within minWALLimit and maxWALLimit.
func (d *DB) chooseWALLimit() int64 {
	_, size, ok := d.disk.space(d.path)
	if !ok {
		return maxWALLimit
	}
	return min(max(size/8, minWALLimit), maxWALLimit)
}

// Modes of PRAGMA wal_checkpoint.
const (
	checkpointNoop     = "NOOP"     // only counts the frames
	checkpointPassive  = "PASSIVE"  // copies as many as the readers allow
	checkpointTruncate = "TRUNCATE" // also empties the WAL, if no reader is using it
)

// checkpointResult is the zero value if the checkpoint failed.
type checkpointResult struct {
	frames   int64 // in the WAL
	copied   int64 // of those, the ones that are in the database file too
	complete bool  // the checkpoint did all that its mode asks
}

func (d *DB) checkpoint(mode string) (checkpointResult, error) {
	var result checkpointResult
	var busy bool
	err := d.writer.QueryRow(`PRAGMA wal_checkpoint(`+mode+`)`).Scan(&busy, &result.frames, &result.copied)
	if err != nil {
		return checkpointResult{}, err
	}
	result.complete = !busy && result.copied == result.frames
	return result, nil
}

// limitWAL runs between transactions.
func (d *DB) limitWAL() {
	if time.Since(d.wal.checked) < walCheckInterval {
		return
	}
	d.wal.checked = time.Now()

	count, _ := d.checkpoint(checkpointNoop) // after an error, the next call counts again
	if count.frames-count.copied >= d.wal.autoCheckpointFrames()*3/4 {
		select {
		case d.wal.checkpointWanted <- struct{}{}:
		default: // one is under way
		}
	}
	d.truncateLargeWAL(count.frames * frameBytes)
}

// truncateLargeWAL empties the WAL if its file is over the limit. usedBytes is the
// part of the file that holds frames.
//
// SQLite resets the WAL only at a moment when no reader is using it, and readers that
// overlap never leave it one. While writes pause here, the readers under way finish,
// and new ones need only the database file.
func (d *DB) truncateLargeWAL(usedBytes int64) {
	deadline := time.Now().Add(readersTimeout)
	for fileguard.Size(d.walPath()) > d.wal.limit {
		result, err := d.checkpoint(checkpointTruncate)
		if result.complete {
			break
		}
		if usedBytes <= d.wal.limit {
			break // the rest of the file will be reused, so it is not worth a pause
		}
		if usedBytes <= d.wal.toleratedBytes {
			return // the last pause was in vain, and it is too soon for another
		}
		if err != nil || time.Now().After(deadline) {
			d.wal.toleratedBytes = 2 * usedBytes
			return
		}
		time.Sleep(time.Millisecond)
	}
	d.wal.toleratedBytes = 0 // no reader holds the WAL over its limit
}

// checkpointInBackground runs until the database is closed.
func (d *DB) checkpointInBackground(c *conn) {
	for range d.wal.checkpointWanted {
		_ = c.exec(`PRAGMA wal_checkpoint(PASSIVE)`) // the automatic checkpoint makes up for a failure
	}
}
