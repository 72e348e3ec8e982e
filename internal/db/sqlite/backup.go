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
// all. It upgrades neither file, so a backup can be taken before an upgrade.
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
		source, err := openChecked(path)
		if err != nil {
			return explain(path, err)
		}
		defer source.close()
		if err := source.copyTo(ctx, scratch); err != nil {
			return fmt.Errorf("write %s: %w", dest, err)
		}
		return nil
	})
}

// Verify checks all of a backup, and returns the latest time that is recorded in it.
func Verify(path string) (db.Time, error) {
	file, err := openChecked(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, errors.New("it is empty")
	}
	if err != nil {
		return 0, err
	}
	defer file.close()
	if err := file.checkLength(); err != nil {
		return 0, err
	}
	return file.latestTime()
}

// checkedFile is a database, in any format, that has passed the full integrity check.
type checkedFile struct {
	files  *fileguard.Guard
	conn   *conn
	format int
}

func openChecked(path string) (*checkedFile, error) {
	files, err := fileguard.Open(path, false)
	if err != nil {
		return nil, err
	}
	c, err := connectUntouched(files.Path)
	if err != nil {
		files.Close()
		return nil, err
	}
	f := &checkedFile{files: files, conn: c}
	if err := f.check(); err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *checkedFile) check() error {
	format, err := readFormat(f.conn)
	if err != nil {
		return err
	}
	if format == formatEmpty {
		return fs.ErrNotExist
	}
	f.format = format
	if err := f.files.Register(); err != nil {
		return err
	}
	return checkAllTables(f.conn)
}

func (f *checkedFile) close() {
	f.files.Unregister()
	_ = f.conn.close() // it has only read
	f.files.Close()
}

// copyTo writes a copy into the empty file at dest, and verifies it.
func (f *checkedFile) copyTo(ctx context.Context, dest string) error {
	defer os.Remove(dest + "-journal") // which a failed VACUUM leaves behind
	if _, err := f.conn.execContext(ctx, `VACUUM INTO $1`, dest); err != nil {
		return err
	}
	_, err := Verify(dest)
	return err
}

// checkLength finds a file that ends within its last page. The integrity check can
// miss that, since SQLite fills the page up with zeros.
func (f *checkedFile) checkLength() error {
	var want int64
	err := f.conn.QueryRow(`SELECT page_count * page_size FROM pragma_page_count, pragma_page_size`).Scan(&want)
	if err != nil {
		return err
	}
	if fileguard.Size(f.files.Path) < want {
		return errors.New("it is cut short")
	}
	return nil
}

// latestTime returns the later of the newest event's time and the clock's record.
func (f *checkedFile) latestTime() (db.Time, error) {
	times := `SELECT created_at FROM events WHERE id = (SELECT max(id) FROM events)`
	if f.format > 1 { // format 1 has no table clock
		times += ` UNION ALL SELECT wall FROM clock`
	}
	var latest db.Time
	err := f.conn.QueryRow(`SELECT coalesce(max(created_at), 0) FROM (` + times + `)`).Scan(&latest)
	return latest, err
}
