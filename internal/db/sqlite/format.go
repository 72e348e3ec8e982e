package sqlite

import (
	"errors"
	"fmt"
	"os"
	"time"
)

const (
	applicationID = 0x6f726464 // "ordd", in the file's header

	// maxCheckedBytes is the largest file whose every page is checked at the
	// start. For a larger one that would delay the restart after a crash.
	maxCheckedBytes = 32 << 20
)

var errDamaged = errors.New("the integrity check failed")

// inspect returns the format of the file at path without changing the file.
func inspect(path string, size int64, newest int) (int, error) {
	if size == 1 { // which SQLite would take for empty, and overwrite
		return 0, errDamaged
	}
	// A writable connection would checkpoint a WAL that it finds; a read-only
	// one would leave behind a WAL that it makes.
	mode := "rw"
	if _, err := os.Stat(path + "-wal"); err == nil {
		mode = "ro"
	}
	c, err := connect(path, mode, time.Now, busyTimeout, "cache_size(-512)")
	if err != nil {
		return 0, err
	}
	defer c.close()
	format, err := readFormat(c, newest)
	if err == nil && size <= maxCheckedBytes {
		err = checkPages(c)
	}
	return format, err
}

// readFormat is 0 for an empty database.
func readFormat(c *conn, newest int) (int, error) {
	var application, format, objects int
	err := c.Query(`SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
		FROM pragma_application_id, pragma_user_version`).Scan(&application, &format, &objects)
	switch {
	case err != nil:
		return 0, err
	case application == 0 && format == 0 && objects == 0:
		return 0, nil
	case application != applicationID || format < 1:
		return 0, errors.New("this is another program's database; choose another --db")
	case format > newest:
		return 0, fmt.Errorf("the database has format %d, newer than this orderd's %d; upgrade orderd", format, newest)
	}
	return format, nil
}

func checkPages(c *conn) error {
	var verdict string
	if err := c.Query(`PRAGMA quick_check(1)`).Scan(&verdict); err != nil {
		return err
	}
	if verdict != "ok" {
		return fmt.Errorf("%w: %q", errDamaged, verdict)
	}
	return nil
}

// migrate applies the missing migrations, all or none. After an error the
// caller closes the connection, which rolls back.
func (d *DB) migrate(opt Options) error {
	if err := d.begin(); err != nil {
		return err
	}
	// Another process may have got there first.
	format, err := readFormat(d.writer, len(opt.Migrations))
	if err != nil {
		return err
	}
	for _, migration := range opt.Migrations[format:] {
		if err := d.writer.exec(migration); err != nil {
			return err
		}
	}
	if format == 0 {
		if err := d.newTx().run(opt.Seed); err != nil {
			return err
		}
	}
	return d.writer.exec(fmt.Sprintf("PRAGMA application_id = %d; PRAGMA user_version = %d; COMMIT",
		applicationID, len(opt.Migrations)))
}
