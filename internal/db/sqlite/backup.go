package sqlite

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"orderd/internal/private"
)

// Backup writes a consistent, checked copy of the database at path to dest, while
// writes go on. It never overwrites a file, and dest appears whole or not at all.
// Both keep their format, so a backup can come before an upgrade.
func Backup(ctx context.Context, path, dest string) error {
	file, err := locate(path, false)
	if err == nil {
		_, err = inspect(file, false)
	}
	if err != nil {
		return explain(path, err)
	}
	if dest, err = filepath.Abs(dest); err != nil {
		return err
	}
	return private.Create(dest, func(scratch string) error {
		// SQLite would apply a stray WAL to the copy.
		if _, err := os.Lstat(dest + "-wal"); err == nil {
			return fmt.Errorf("%s-wal belongs to another database of that name; choose a new name", dest)
		}
		defer os.Remove(scratch + "-journal")
		source, err := connect(file, gentleMode(file), nil, busyTimeout)
		if err != nil {
			return err
		}
		_, err = source.change(ctx, `VACUUM INTO $1`, scratch)
		if err = errors.Join(err, source.close()); err != nil {
			return fmt.Errorf("write %s: %w", dest, err)
		}
		copied, err := connect(scratch, "ro", nil)
		if err != nil {
			return err
		}
		if err := errors.Join(checkIntegrity(copied, everything), copied.close()); err != nil {
			return explain(path, err)
		}
		return nil
	})
}
