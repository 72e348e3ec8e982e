package sqlite

import (
	"errors"
	"fmt"

	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
	"orderd/internal/db/sqlite/fileguard"
)

// ReadAlone lends use the database at path, in the newest format and with every
// other process locked out, and tells it the database's time. It refuses a
// database that a server has open, even an idle one. The file keeps its format.
func ReadAlone(path string, opt Options, use func(db.Reader, db.Moment) error) error {
	files, err := fileguard.Find(path, false)
	if err != nil {
		return explain(path, err)
	}
	return files.Leave(func() error {
		var c *conn
		clock := clock.New(opt.Now, opt.Boot)
		if _, err = inspect(files.Path, false); err == nil {
			c, err = lockAlone(files.Path, clock)
		}
		if code(err) == lib.SQLITE_BUSY {
			return fmt.Errorf("%s is in use; stop its server first, or orders taken from now on would be left behind", path)
		} else if err != nil {
			return explain(path, err)
		}
		if err = clock.Follow(c); err == nil {
			err = use(c, clock.Now())
		}
		return errors.Join(err, c.close()) // which rolls back any upgrade
	})
}
