package sqlite

import (
	"fmt"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
	"orderd/internal/db/sqlite/fileguard"
)

// ReadAlone calls read with the database at path and the time by its clocks, while
// every other process is locked out. It refuses a database that a server has open, even an
// idle one. read sees the newest format, but the file keeps its own.
func ReadAlone(path string, opt Options, read func(db.Reader, db.Moment) error) error {
	files, err := fileguard.Open(path, false)
	if err != nil {
		return explain(path, err)
	}
	defer files.Close()

	steady := clock.New(opt.Now, opt.Boot)
	c, err := inspectAndLock(files.Path, steady)
	if isBusy(err) {
		return fmt.Errorf("%s is in use; stop its server first, or orders taken from now on would be left behind", path)
	}
	if err != nil {
		return explain(path, err)
	}
	defer c.close() // which rolls back the migrations

	if err := steady.Load(c); err != nil {
		return err
	}
	return read(c, steady.Now())
}

func inspectAndLock(path string, steady *clock.Clock) (*conn, error) {
	if _, err := inspect(path, false); err != nil {
		return nil, err
	}
	return lockAndMigrate(path, steady)
}
