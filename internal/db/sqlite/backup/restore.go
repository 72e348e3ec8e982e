package backup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"orderd/internal/db"
	"orderd/internal/db/sqlite"
	"orderd/internal/db/sqlite/fileguard"
	"orderd/internal/host"
)

// Restored is what a restore has done.
type Restored struct {
	Newest db.Time // the latest time that is recorded in the backup
	Aside  string  // the folder that has the old files, or "" if there were none
}

// Restore replaces the database at path with the backup in the file from, or in
// stdin if from is "-". It changes nothing until it has copied and checked the backup.
func Restore(ctx context.Context, path, from string, stdin io.Reader) (Restored, error) {
	guard, err := fileguard.Lock(path)
	if err != nil {
		return Restored{}, fmt.Errorf("restore %s: %w", path, err)
	}
	defer guard.Close()
	database := guard.Path

	staged := filepath.Join(filepath.Dir(database), ".orderd-"+rand.Text()+".partial")
	defer os.Remove(staged)
	if err := stage(ctx, staged, from, stdin); err != nil {
		return Restored{}, fmt.Errorf("%w; nothing was changed", err)
	}
	newest, err := sqlite.Verify(staged)
	if err != nil {
		return Restored{}, fmt.Errorf("the backup is damaged or cannot be used: %w; nothing was changed", err)
	}
	if err := ctx.Err(); err != nil {
		return Restored{}, err
	}
	keepOwner(staged, database)

	aside, steps := planSwap(database, staged)
	for _, step := range steps {
		if err := step(); err != nil {
			return Restored{}, fmt.Errorf("%w; put that right, and run orderd restore again", err)
		}
	}
	return Restored{Newest: newest, Aside: aside}, nil
}

// stage copies the backup to staged. That is on the database's disk, so that a rename
// can put it in place.
func stage(ctx context.Context, staged, from string, stdin io.Reader) error {
	if from == "-" {
		return writeFile(ctx, staged, stdin)
	}
	// The files that an earlier restore has set aside may have a WAL, which a plain
	// copy would leave behind.
	if hasWAL(from) {
		return sqlite.Backup(ctx, from, staged)
	}
	f, err := os.Open(from)
	if err != nil {
		return err
	}
	defer f.Close()
	return writeFile(ctx, staged, f)
}

func hasWAL(path string) bool {
	file, err := filepath.EvalSymlinks(path) // the WAL is beside the file, not beside a link to it
	return err == nil && fileguard.Size(file+"-wal") > 0
}

func writeFile(ctx context.Context, path string, content io.Reader) error {
	return host.CreatePrivate(path, func(scratch string) error {
		f, err := os.OpenFile(scratch, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		copyErr := copyContext(ctx, f, content)
		closeErr := f.Close()
		return errors.Join(copyErr, closeErr)
	})
}
