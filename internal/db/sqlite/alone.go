package sqlite

import (
	"errors"
	"fmt"

	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
)

// ReadAlone lends use the database at path with every other process locked out.
// It refuses a database that a server has open, even an idle one.
func ReadAlone(path string, opt Options, use func(db.Reader) error) error {
	d, err := Open(path, opt)
	if err != nil {
		return err
	}
	if err := d.Close(); err != nil {
		return err
	}
	c, err := connect(d.path, "rw", opt.Now, "locking_mode(EXCLUSIVE)")
	if err == nil {
		if err = c.exec("BEGIN EXCLUSIVE"); err == nil {
			return errors.Join(use(c), c.close())
		}
		_ = c.close()
	}
	if code(err) == lib.SQLITE_BUSY {
		return fmt.Errorf("%s is in use; stop its server first, or orders taken from now on would be left behind", path)
	}
	return explain(path, err)
}
