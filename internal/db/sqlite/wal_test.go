//go:build unix

package sqlite

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
	"orderd/internal/testutil/apitest"
)

// read begins a read, as a backup does, and returns what ends it.
func read(t *testing.T, path string) (end func() error) {
	c, err := connect(path, "ro", nil)
	must(t, err)
	must(t, c.exec(`BEGIN; SELECT count(*) FROM t`))
	return c.close
}

func TestAStopLeavesNoWALBesideAFileThatReplacedTheDatabaseDuringARead(t *testing.T) {
	d := newDB(t)
	other := mustOpen(t, filepath.Join(t.TempDir(), "other.db"), options())
	must(t, errors.Join(other.Write(insert("new")), other.Close(), d.Write(insert("old"))))
	end := read(t, d.path)
	must(t, os.Rename(other.path, d.path))
	if err := d.Write(insert("late")); !errors.Is(err, db.ErrFilesGone) {
		t.Fatalf("got %v", err)
	}
	ended := make(chan error, 1)
	time.AfterFunc(300*time.Millisecond, func() { ended <- end() })
	must(t, errors.Join(d.Close(), <-ended))
	wantValues(t, mustOpen(t, d.path, options()), "new")
}

func onASmallDisk(t *testing.T) (_ *DB, free func() int64) {
	const size = 8 << 20
	path, opt := filepath.Join(t.TempDir(), "test.db"), options()
	free = func() int64 { return size - fileguard.Size(path) - fileguard.Size(path+"-wal") }
	opt.Room = func(string) (int64, int64, error) { return free(), size, nil }
	return mustOpen(t, path, opt), free
}

// stoppedByAReader returns a database on a small disk whose own work has grown the
// WAL until it was refused, what ends the read that caused it, and the bytes left free.
func stoppedByAReader(t *testing.T) (_ *DB, end func() error, left int64) {
	d, free := onASmallDisk(t)
	end = read(t, d.path)
	must(t, d.Write(func(tx db.Tx) error { return tx.Exec(`INSERT INTO health_probe VALUES (2, randomblob(1500000))`) }))
	for err := error(nil); err == nil && free() > 0; {
		err = d.Write(func(tx db.Tx) error { return tx.Exec(`REPLACE INTO health_probe VALUES (1, randomblob(100000))`) })
	}
	return d, end, free()
}

// A WAL starts afresh only once it is in the file. If it took the room that the
// file needs for that, the disk would stay full for ever.
func TestAWALThatAReaderKeepsGrowingLeavesRoomForItsCheckpoint(t *testing.T) {
	t.Parallel()
	d, end, left := stoppedByAReader(t)
	before := fileguard.Size(d.path)
	must(t, end())
	apitest.Eventually(t, "a client can write", func() bool { return d.Batch(1, 0, insert("a")) == nil })
	if needed := fileguard.Size(d.path) - before; needed > left {
		t.Errorf("the checkpoint took %d bytes, and the WAL had left %d", needed, left)
	}
}

// A replicator does that, and leaves the file as large as it was.
func TestOwnWorkGoesOnOnceAnotherProcessThatAlwaysReadsHasStartedTheWALAfresh(t *testing.T) {
	t.Parallel()
	d, end, _ := stoppedByAReader(t)
	other, err := connect(d.path, "rw", nil)
	must(t, err)
	defer other.close()
	must(t, end())
	must(t, other.exec(`PRAGMA busy_timeout = 10000`))
	apitest.Eventually(t, "the other has its turn to checkpoint", func() bool {
		var busy int
		must(t, other.QueryRow(`PRAGMA wal_checkpoint(RESTART)`).Scan(&busy, new(int), new(int)))
		return busy == 0
	})
	must(t, other.exec(`DELETE FROM health_probe WHERE id = 1; BEGIN; SELECT count(*) FROM t`))
	apitest.Eventually(t, "it can write", func() bool { return d.Write(insert("a")) == nil })
}

// The file stays as large as the transaction made it. While clients are refused,
// no commit comes that would cut it back.
func TestTheRoomThatAnAbandonedTransactionTookInTheWALIsFreed(t *testing.T) {
	t.Parallel()
	d, _ := onASmallDisk(t)
	must(t, d.Batch(1, 0, insert("a")))
	other, err := connect(d.path, "rw", nil)
	must(t, err)
	must(t, errors.Join(other.exec(`PRAGMA cache_size = 10; BEGIN; INSERT INTO health_probe VALUES (2, randomblob(7500000)); ROLLBACK`), other.close()))
	apitest.Eventually(t, "a client can write", func() bool { return d.Batch(1, 0, insert("b")) == nil })
}
