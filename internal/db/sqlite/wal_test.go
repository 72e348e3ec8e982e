//go:build unix

package sqlite

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"orderd/internal/db"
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
