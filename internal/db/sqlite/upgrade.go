package sqlite

import (
	_ "embed"
	"errors"
	"fmt"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
)

var (
	//go:embed format2.sql
	format2 string
	//go:embed format3.sql
	format3 string
	//go:embed format4.sql
	format4 string
)

// migrations returns the SQL that takes format 1 to 2, 2 to 3, and so on.
func migrations() []string { return []string{format2, format3, format4} }

var errUpgradeInUse = errors.New("it has an older format, and cannot be upgraded while an older orderd, " +
	"or any other program, has it open; stop that first")

// upgrade brings the file at path to the newest format, in one transaction. It
// refuses a file that another process has open. That may be an older server, whose
// every order would fail after the upgrade.
func upgrade(path string) error {
	err := retryWhileBusy(func() error { return tryUpgrade(path) })
	if isBusy(err) {
		return errUpgradeInUse
	}
	return err
}

func tryUpgrade(path string) error {
	c, err := lockAndMigrate(path, nil)
	if err != nil {
		// Another new orderd may have upgraded the file, and be serving from it now.
		if format, _ := inspect(path, false); format == db.Format {
			return nil
		}
		return err
	}
	commitErr := c.exec("COMMIT")
	closeErr := c.close()
	return errors.Join(commitErr, closeErr)
}

// lockAndMigrate connects with every other process locked out, and runs the
// migrations in a transaction that it leaves open.
func lockAndMigrate(path string, steady *clock.Clock) (*conn, error) {
	c, err := connect(path, readWrite, steady, "locking_mode(EXCLUSIVE)", syncEveryCommit, syncDriveCache)
	if err != nil {
		return nil, err
	}
	if err := migrate(c); err != nil {
		closeErr := c.close()
		return nil, errors.Join(err, closeErr)
	}
	return c, nil
}

func migrate(c *conn) error {
	if err := c.exec("BEGIN EXCLUSIVE"); err != nil {
		return err
	}
	from, err := readFormat(c)
	if err != nil {
		return err
	}
	if from == db.Format {
		return nil
	}
	for _, migration := range migrations()[from-1:] {
		if err := c.exec(migration); err != nil {
			return fmt.Errorf("upgrade from format %d, which needs free disk space of up to %d times the file's size, "+
				"some of it in the temporary folder: %w", from, diskNeeded(from), err)
		}
	}
	return writeFormat(c)
}

// diskNeeded returns the free disk that an upgrade needs at worst, as a multiple of
// the file's size. A table that is rebuilt is for a while in the file twice, in the
// WAL, and in a temporary journal. The figures were measured on files of orders alone.
func diskNeeded(from int) int {
	if from == 1 {
		return 7 // format 1 has fewer indexes, so its files are smaller
	}
	return 4
}
