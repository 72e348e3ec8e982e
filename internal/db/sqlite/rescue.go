package sqlite

import (
	"errors"
	"fmt"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
)

// Somebody may delete, move or empty the database's files under a running server.
// Acknowledged orders may then exist only in a WAL that the next start will not find.
// This process still has that WAL open, so it can rescue them with a checkpoint.

const (
	rescueTimeout       = 10 * time.Minute // for which Close keeps trying
	rescueRetryInterval = 100 * time.Millisecond
)

var errRescueBlocked = errors.New("a reader or a full disk keeps the WAL out of the database file; " +
	"if orderd ends before that is put right, restore a backup")

// checkWALNotEmptied fails if the WAL is empty although its index lists frames. A
// commit would leave a hole in the WAL, which a checkpoint would copy into the database.
func (d *DB) checkWALNotEmptied() error {
	if fileguard.Size(d.walPath()) > 0 {
		return nil
	}
	count, _ := d.checkpoint(checkpointNoop) // BEGIN comes next, and reports any failure
	// The size is read again, since another process may just have committed.
	if count.frames > 0 && fileguard.Size(d.walPath()) == 0 {
		return fmt.Errorf("%w: %s is missing or empty; restart orderd", db.ErrFilesGone, d.walPath())
	}
	return nil
}

// rescueWAL copies the WAL into the database file if one of the files is gone. It
// returns an error if acknowledged orders are still at risk.
func (d *DB) rescueWAL() error {
	if d.files.Check() == nil {
		return nil
	}
	mode := checkpointPassive
	if d.files.DatabaseReplaced() {
		mode = checkpointTruncate // or the next start would apply our WAL to the new file
	}
	result, err := d.checkpoint(mode)
	if result.complete {
		return nil
	}
	if err == nil || errors.Is(err, db.ErrDiskFull) {
		return errRescueBlocked
	}
	if d.files.WALSeparated() {
		return fmt.Errorf("the WAL cannot be saved into the database file (%w), "+
			"so orders may be lost and the file damaged; restore a backup", err)
	}
	return nil // the next start finds the database and its WAL together
}

// rescueWALBeforeClose is the last chance, so it waits for a reader to finish or for
// room on the disk.
func (d *DB) rescueWALBeforeClose() error {
	deadline := time.Now().Add(rescueTimeout)
	for {
		err := d.rescueWAL()
		if !errors.Is(err, errRescueBlocked) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(rescueRetryInterval)
	}
}
