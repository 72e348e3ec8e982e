package sqlite

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"orderd/internal/private"
)

// Backup writes a consistent, checked copy to dest, while writes go on. It
// never overwrites a file, and dest appears whole or not at all.
func (d *DB) Backup(ctx context.Context, dest string) error {
	dest, err := filepath.Abs(dest)
	if err != nil {
		return err
	}
	return private.Create(dest, func(scratch string) error {
		// SQLite would apply a stray WAL to the copy.
		if _, err := os.Lstat(dest + "-wal"); err == nil {
			return fmt.Errorf("%s-wal belongs to another database of that name; choose a new name", dest)
		}
		defer os.Remove(scratch + "-journal")
		source, err := connect(d.path, "rw", d.now, busyTimeout)
		if err != nil {
			return err
		}
		_, err = source.change(ctx, `VACUUM INTO $1`, scratch)
		if err = errors.Join(err, source.close()); err != nil {
			return fmt.Errorf("write %s: %w", dest, err)
		}
		copied, err := connect(scratch, "ro", d.now)
		if err != nil {
			return err
		}
		return errors.Join(checkPages(copied), copied.close())
	})
}
