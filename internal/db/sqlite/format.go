package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
)

const (
	// The file's header has this as its application_id, and the format as its user_version.
	applicationID = 0x6f726464 // "ordd"

	formatEmpty = 0 // the format of a file that has no schema yet

	// A start checks the integrity of a file up to maxCheckedBytes. More would delay
	// the restart after a crash, so in a larger file it checks only the table of keys,
	// and only up to maxCheckedKeys.
	maxCheckedBytes = 32 << 20
	maxCheckedKeys  = 50_000
)

var (
	errDamaged = errors.New("the integrity check failed")
	errForeign = errors.New("this is another program's database")
)

// inspect returns the format of the file at path, and checks as much of its
// integrity as a start has time for. It changes nothing.
func inspect(path string, mayBeEmpty bool) (int, error) {
	c, err := connectUntouched(path)
	if err != nil {
		return 0, err
	}
	defer c.close()
	format, err := readFormat(c)
	if err != nil {
		return 0, err
	}
	if format == formatEmpty && !mayBeEmpty {
		return 0, fs.ErrNotExist
	}
	if format == formatEmpty || fileguard.Size(path) <= maxCheckedBytes {
		return format, checkAllTables(c)
	}
	return format, checkKeysIfFew(c)
}

// connectUntouched connects to the file at path so that, once the connection is
// closed, the files are as they were. They may be another program's.
func connectUntouched(path string) (*conn, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if info.Size() == 1 {
		return nil, errDamaged // SQLite would take it for empty, and overwrite it
	}
	// A writable connection would checkpoint a WAL that it finds. A read-only one
	// would leave behind a WAL that it makes.
	mode := readWrite
	if _, err := os.Stat(path + "-wal"); err == nil {
		mode = readOnly
	}
	return connect(path, mode, nil, waitForRecovery, "cache_size(-2048)")
}

// readFormat returns the database's format. It fails if this orderd cannot use it.
func readFormat(c *conn) (int, error) {
	var application, format, schemaEntries int
	err := c.QueryRow(`
		SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
		FROM pragma_application_id, pragma_user_version`).Scan(&application, &format, &schemaEntries)
	switch {
	case err != nil:
		return 0, err
	case application == 0 && format == 0 && schemaEntries == 0:
		return formatEmpty, nil
	case application != applicationID || format < 1:
		return 0, errForeign
	case format > db.Format:
		return 0, fmt.Errorf("the database has format %d, newer than this orderd's %d; upgrade orderd", format, db.Format)
	}
	return format, nil
}

// writeFormat marks the database as orderd's, in the newest format.
func writeFormat(c *conn) error {
	return c.exec(fmt.Sprintf("PRAGMA application_id = %d; PRAGMA user_version = %d", applicationID, db.Format))
}

func checkAllTables(c *conn) error {
	return checkIntegrity(c, `PRAGMA integrity_check(1)`) // 1 stops it at the first fault
}

func checkKeysIfFew(c *conn) error {
	var keys int
	err := c.QueryRow(`SELECT count(*) FROM (SELECT 1 FROM request_replays LIMIT $1)`, maxCheckedKeys+1).Scan(&keys)
	if err != nil {
		return err
	}
	if keys > maxCheckedKeys {
		return nil
	}
	return checkIntegrity(c, `PRAGMA integrity_check(request_replays)`)
}

// checkIntegrity runs an integrity_check. The faster quick_check would not compare
// indexes with their tables, and a key that is missing from its index would let a
// retry make a second order.
func checkIntegrity(c *conn, pragma string) error {
	var verdict string
	if err := c.QueryRow(pragma).Scan(&verdict); err != nil {
		return err
	}
	if verdict != "ok" {
		return fmt.Errorf("%w: %q", errDamaged, verdict)
	}
	return nil
}
