package sqlite

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
	"orderd/internal/host"
)

// Backup checks all of the database at path and writes a consistent copy to dest,
// while writes go on. It never overwrites a file, and dest appears whole or not at
// all. Both keep their format, so a backup can come before an upgrade.
func Backup(ctx context.Context, path, dest string) error {
	dest, err := filepath.Abs(dest)
	if err != nil {
		return err
	}
	return host.CreatePrivate(dest, func(scratch string) error {
		// SQLite would apply a stray WAL to the copy.
		if _, err := os.Lstat(dest + "-wal"); err == nil {
			return fmt.Errorf("%s-wal belongs to another database of that name; choose a new name", dest)
		}
		defer os.Remove(scratch + "-journal")
		var writeErr error
		err := readChecked(path, func(source *conn, _ int) error {
			_, writeErr = source.change(ctx, `VACUUM INTO $1`, scratch)
			return nil
		})
		if err != nil {
			return explain(path, err)
		}
		if writeErr == nil {
			_, writeErr = Verify(scratch)
		}
		if writeErr != nil {
			return fmt.Errorf("write %s: %w", dest, writeErr)
		}
		return nil
	})
}

// Verify checks all of a backup, and returns the last time of which it knows.
func Verify(path string) (newest db.Time, _ error) {
	err := readChecked(path, func(c *conn, format int) error {
		var size int64
		if err := c.QueryRow(`SELECT page_count * page_size FROM pragma_page_count, pragma_page_size`).Scan(&size); err != nil {
			return err
		} else if fileguard.Size(path) < size { // SQLite would fill the last page with zeros
			return errors.New("it is cut short")
		}
		times := `SELECT created_at FROM events WHERE id = (SELECT max(id) FROM events)`
		if format > 1 {
			times += ` UNION ALL SELECT wall FROM clock`
		}
		return c.QueryRow(`SELECT coalesce(max(created_at), 0) FROM (` + times + `)`).Scan(&newest)
	})
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("it is empty")
	}
	return newest, err
}

// readChecked lends use the database, once it has passed the full integrity check.
func readChecked(path string, use func(c *conn, format int) error) error {
	files, err := fileguard.Find(path, false)
	if err != nil {
		return err
	}
	c, format, err := peek(files.Path, false)
	if err != nil {
		return files.Leave(func() error { return err })
	}
	if err = files.Join(); err == nil {
		if err = checkIntegrity(c, everything); err == nil {
			err = use(c, format)
		}
	}
	return errors.Join(err, files.Leave(c.close))
}
