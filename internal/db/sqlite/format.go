package sqlite

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"

	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
	"orderd/internal/db/sqlite/fileguard"
)

const (
	applicationID = 0x6f726464 // "ordd", in the file's header

	// Checking more than this at the start would delay the restart after a crash.
	// A larger file has only its keys checked, if they are few enough.
	maxCheckedBytes = 32 << 20
	maxCheckedKeys  = 50_000
)

var (
	//go:embed format2.sql
	format2 string
	//go:embed format3.sql
	format3 string
	//go:embed format4.sql
	format4 string
)

// migrations takes a database of format 1 through every later one.
func migrations() []string { return []string{format2, format3, format4} }

var (
	errDamaged = errors.New("the integrity check failed")
	errForeign = errors.New("this is another program's database")
)

// peek connects to the file at path without changing it, and returns its format.
func peek(path string, mayBeEmpty bool) (*conn, int, error) {
	if file, err := os.Stat(path); err != nil {
		return nil, 0, err
	} else if file.Size() == 1 { // which SQLite would take for empty, and overwrite
		return nil, 0, errDamaged
	}
	c, err := connect(path, gentleMode(path), nil, busyTimeout, "cache_size(-2048)")
	if err != nil {
		return nil, 0, err
	}
	format, err := readFormat(c)
	if err == nil && format == 0 && !mayBeEmpty {
		err = fs.ErrNotExist
	}
	if err != nil {
		return nil, 0, errors.Join(err, c.close())
	}
	return c, format, nil
}

// inspect returns the file's format, and checks as much as a start has time for.
func inspect(path string, mayBeEmpty bool) (int, error) {
	c, format, err := peek(path, mayBeEmpty)
	if err != nil {
		return 0, err
	}
	defer c.close()
	if format == 0 || fileguard.Size(path) <= maxCheckedBytes {
		return format, checkIntegrity(c, everything)
	}
	var keys int
	err = c.QueryRow(`SELECT count(*) FROM (SELECT 1 FROM request_replays LIMIT $1)`, maxCheckedKeys+1).Scan(&keys)
	if err == nil && keys <= maxCheckedKeys {
		err = checkIntegrity(c, "request_replays")
	}
	return format, err
}

// gentleMode leaves the files as they are. A writable connection would checkpoint
// a WAL that it finds; a read-only one would leave behind a WAL that it makes.
func gentleMode(path string) string {
	if _, err := os.Stat(path + "-wal"); err == nil {
		return "ro"
	}
	return "rw"
}

// readFormat is 0 for an empty database.
func readFormat(c *conn) (int, error) {
	var application, format, objects int
	err := c.QueryRow(`SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
		FROM pragma_application_id, pragma_user_version`).Scan(&application, &format, &objects)
	switch {
	case err != nil:
		return 0, err
	case application == 0 && format == 0 && objects == 0:
		return 0, nil
	case application != applicationID || format < 1:
		return 0, errForeign
	case format > db.Format:
		return 0, fmt.Errorf("the database has format %d, newer than this orderd's %d; upgrade orderd", format, db.Format)
	}
	return format, nil
}

// everything, in place of a table's name, checks them all and stops at one fault.
const everything = "1"

// checkIntegrity also compares indexes with their tables, as quick_check does
// not. A key that is missing from its index would make a second order.
func checkIntegrity(c *conn, table string) error {
	var verdict string
	if err := c.QueryRow(`PRAGMA integrity_check(` + table + `)`).Scan(&verdict); err != nil {
		return err
	}
	if verdict != "ok" {
		return fmt.Errorf("%w: %q", errDamaged, verdict)
	}
	return nil
}

// create makes the schema, wholly or not at all. After an error the caller closes
// the connection, which rolls back.
func (d *DB) create(opt Options) error {
	if err := d.begin(); err != nil {
		return err
	}
	format, err := readFormat(d.writer) // another process may have got there first
	if err == nil && format == 0 {
		if err = d.writer.exec(opt.Schema); err == nil {
			err = errors.Join(d.newTx().run(opt.Seed), d.clock.Save(d.newTx(), 0))
		}
	}
	if err != nil {
		return err
	}
	// Without the checkpoint, the file would pass for a new one if its WAL were lost.
	return d.writer.exec(fmt.Sprintf("PRAGMA application_id = %d; PRAGMA user_version = %d; COMMIT; PRAGMA wal_checkpoint(PASSIVE)", applicationID, db.Format))
}

// upgradeAlone refuses a file that another process has open. That may be an older
// server, whose every order would fail after the upgrade.
func upgradeAlone(path string) error {
	err := whileBusy(func() error {
		c, err := lockAlone(path, nil)
		if err == nil {
			return errors.Join(c.exec("COMMIT"), c.close())
		}
		if format, _ := inspect(path, false); format == db.Format { // a rival has done it
			return nil
		}
		return err
	})
	if code(err) == lib.SQLITE_BUSY {
		return fmt.Errorf("it has an older format, and cannot be upgraded while an older orderd, or any other program, has it open: %w", err)
	}
	return err
}

// lockAlone connects with every other process locked out, and upgrades in a
// transaction that it leaves open.
func lockAlone(path string, clock *clock.Clock) (*conn, error) {
	c, err := connect(path, "rw", clock, "locking_mode(EXCLUSIVE)", "synchronous(FULL)", "fullfsync(1)")
	if err != nil {
		return nil, err
	}
	if err = c.exec("BEGIN EXCLUSIVE"); err == nil {
		err = upgrade(c)
	}
	if err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}

func upgrade(c *conn) error {
	from, err := readFormat(c)
	if err != nil || from == db.Format {
		return err
	}
	for _, migration := range migrations()[from-1:] {
		if err := c.exec(migration); err != nil {
			return fmt.Errorf("upgrade from format %d, which needs free disk space of up to twice the file's size: %w", from, err)
		}
	}
	return c.exec(fmt.Sprint("PRAGMA user_version = ", db.Format))
}
