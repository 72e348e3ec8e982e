package sqlite

import (
	"errors"
	"fmt"

	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
)

// ReadAlone lends use the database at path, in the newest format and with every
// other process locked out, and tells it the database's time. It refuses a
// database that a server has open, even an idle one. The file keeps its format.
func ReadAlone(path string, opt Options, use func(db.Reader, db.Moment) error) error {
	clock := newClock(opt)
	c, err := lockAlone(path, clock)
	if code(err) == lib.SQLITE_BUSY {
		return fmt.Errorf("%s is in use; stop its server first, or orders taken from now on would be left behind", path)
	} else if err != nil {
		return explain(path, err)
	}
	return errors.Join(use(c, clock.now()), c.close())
}

// lockAlone upgrades in a transaction that closing the connection rolls back.
func lockAlone(path string, clock *clock) (*conn, error) {
	path, err := locate(path, false)
	if err != nil {
		return nil, err
	}
	format, err := inspect(path, false)
	if err != nil {
		return nil, err
	}
	c, err := connect(path, "rw", clock, "locking_mode(EXCLUSIVE)")
	if err != nil {
		return nil, err
	}
	if err = c.exec("BEGIN EXCLUSIVE"); err == nil {
		if err = upgrade(c, format); err == nil {
			_, err = clock.resume(c)
		}
	}
	if err != nil {
		return nil, errors.Join(err, c.close())
	}
	return c, nil
}
