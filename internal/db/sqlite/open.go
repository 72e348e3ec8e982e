package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"modernc.org/sqlite"
	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
	"orderd/internal/db/sqlite/fileguard"
)

// Pragmas that several kinds of connection use.
const (
	syncEveryCommit = "synchronous(FULL)"  // NORMAL can lose an acknowledged commit in a power cut
	syncDriveCache  = "fullfsync(1)"       // on macOS, a plain fsync stops at the drive's cache
	waitForRecovery = "busy_timeout(2000)" // a reader waits while another connection recovers the WAL
)

// Options say how to open a database.
type Options struct {
	// Schema is the SQL that makes a new database, in the newest format.
	Schema string

	// Seed runs in the transaction that creates a new database. If it is nil, the
	// database must exist already.
	Seed func(db.Tx) error

	// Now, Boot and Room are those of a host.Machine. If Boot is nil, each start
	// counts as a reboot. If Room is nil, the disk is taken to be large.
	Now  func() time.Time
	Boot func() (id string, uptime time.Duration)
	Room func(dir string) (free, size int64, err error)

	// Commit, if set, is called in place of each COMMIT of a write, which it runs by
	// calling commit. The simulation uses it to make commits slow, or fail.
	Commit func(commit func() error) error
}

func (o Options) mayCreate() bool { return o.Seed != nil }

// Open opens the database at path and brings it to the newest format. It refuses,
// and leaves untouched, a newer database or another program's.
func Open(path string, opt Options) (*DB, error) {
	files, err := fileguard.Open(path, opt.mayCreate())
	if err != nil {
		return nil, explain(path, err)
	}
	d := &DB{
		path:       files.Path,
		files:      files,
		clock:      clock.New(opt.Now, opt.Boot),
		listConns:  make(chan *conn, numListConns),
		commitHook: opt.Commit,
		limiter:    db.NewWriteLimiter(),
		disk:       disk{measure: opt.Room},
		wal:        wal{checkpointWanted: make(chan struct{})},
	}
	d.wal.limit = d.chooseWALLimit()
	d.writes.Timeout = queueTimeout
	d.closeOnce = sync.OnceValue(d.close)
	if err := d.open(opt); err != nil {
		closeErr := d.disconnect()
		return nil, errors.Join(explain(path, err), closeErr)
	}
	return d, nil
}

func (d *DB) open(opt Options) error {
	if err := d.files.CheckNotMountedAlone(); err != nil {
		return err
	}
	format, err := inspect(d.path, opt.mayCreate())
	if err != nil {
		return err
	}
	if format != formatEmpty && format < db.Format {
		if err := upgrade(d.path); err != nil {
			return err
		}
	}
	if err := d.connectWriter(); err != nil {
		return err
	}
	if format == formatEmpty {
		if err := d.create(opt); err != nil {
			return err
		}
	}
	lookupConns, err := d.connectReaders(numLookupConns)
	if err != nil {
		return err
	}
	listConns, err := d.connectReaders(numListConns)
	if err != nil {
		return err
	}
	checkpointConns, err := d.connectReaders(1)
	if err != nil {
		return err
	}
	if err := d.clock.Load(d.writer); err != nil {
		return err
	}
	if format != formatEmpty {
		// New ids must be above the stored ones, even if the clock is now a little behind.
		// Drawing one id and dropping it sets that floor.
		d.ids.Next(d.clock.LastReading() + 1)
	}
	if err := d.measureRoom(); err != nil {
		return err
	}
	if err := d.files.Register(); err != nil {
		return err
	}

	// Nothing can fail from here on, so the goroutines may start.
	d.writes.AddWorker(d.runGroup)
	for _, c := range lookupConns {
		d.lookups.AddWorker(func(first *db.Job[lookup]) { d.runLookups(c, first) })
	}
	for _, c := range listConns {
		d.listConns <- c
	}
	d.checkpointer.Go(func() { d.checkpointInBackground(checkpointConns[0]) })
	return nil
}

func (d *DB) connectWriter() error {
	// fdatasync is as durable as fsync, except for the file's timestamps. Where the
	// system has no such call this fails, and SQLite keeps to fsync.
	_, _ = sqlite.Fdatasync(true)

	pragmas := []string{
		"journal_mode(WAL)",
		syncEveryCommit,
		syncDriveCache,
		"temp_store(MEMORY)", // for the journals of savepoints
		"cache_size(-2048)",  // KiB; a larger cache measured no faster
		fmt.Sprintf("wal_autocheckpoint(%d)", d.wal.autoCheckpointFrames()),
		fmt.Sprintf("journal_size_limit(%d)", d.wal.limit),
	}
	err := retryWhileBusy(func() error {
		var err error
		d.writer, err = connect(d.path, readWrite, d.clock, pragmas...)
		return err
	})
	if err != nil {
		return err
	}
	d.conns = append(d.conns, d.writer)

	// A process that was killed between writing a commit and syncing it leaves a key
	// that can be read, and so replayed, but is not yet durable. A checkpoint syncs
	// the WAL first of all, so it has done that even if it then finds the disk full.
	_, err = d.checkpoint(checkpointPassive)
	if err != nil && !errors.Is(err, db.ErrDiskFull) {
		return err
	}

	// If SQLite may not write a file, it silently opens it read-only. Find out now.
	err = d.writer.exec("BEGIN IMMEDIATE; ROLLBACK")
	if err != nil && !isBusy(err) {
		return err
	}
	return nil
}

// connectReaders opens n connections that cannot change a row. They can checkpoint,
// and so they sync as the writer does.
func (d *DB) connectReaders(n int) ([]*conn, error) {
	var readers []*conn
	for range n {
		c, err := connect(d.path, readWrite, d.clock,
			waitForRecovery, "query_only(1)", syncEveryCommit, syncDriveCache, "cache_size(-512)")
		if err != nil {
			return nil, err
		}
		d.conns = append(d.conns, c)
		readers = append(readers, c)
	}
	return readers, nil
}

// create makes the schema, wholly or not at all. After an error the caller closes
// the connection, which rolls back.
func (d *DB) create(opt Options) error {
	if err := d.beginImmediate(); err != nil {
		return err
	}
	d.current = newTransaction()
	format, err := readFormat(d.writer)
	if err != nil {
		return err
	}
	if format == formatEmpty { // or else another process has got there first
		if err := d.writeSchema(opt); err != nil {
			return err
		}
	}
	if err := d.writer.exec("COMMIT"); err != nil {
		return err
	}
	// Without a checkpoint, the file would pass for a new one if its WAL were lost.
	_, err = d.checkpoint(checkpointPassive)
	return err
}

func (d *DB) writeSchema(opt Options) error {
	if err := d.writer.exec(opt.Schema); err != nil {
		return err
	}
	if err := d.newTx().run(opt.Seed); err != nil {
		return err
	}
	if err := d.clock.Save(d.newTx()); err != nil {
		return err
	}
	return writeFormat(d.writer)
}

// explain adds the path and the remedy to an error met while opening a database.
func explain(path string, err error) error {
	dir := filepath.Dir(path)
	_, dirErr := os.Stat(dir)
	code := resultCode(err)
	switch {
	case errors.Is(dirErr, fs.ErrNotExist):
		err = fmt.Errorf("the folder %s does not exist; create it, or choose another --db", dir)
	case errors.Is(err, fs.ErrNotExist):
		err = errors.New("there is no database here; check --db, or create one with plain orderd serve")
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS), code == lib.SQLITE_READONLY, code == lib.SQLITE_CANTOPEN:
		err = fmt.Errorf("%w; the file, any -wal and -shm beside it, and the folder %s must be writable by this user, or choose another --db", err, dir)
	case errors.Is(err, errForeign):
		err = fmt.Errorf("%w; choose another --db", err)
	case errors.Is(err, errDamaged), code == lib.SQLITE_CORRUPT, code == lib.SQLITE_NOTADB:
		err = fmt.Errorf("%w; it is damaged or not a database: check --db, or restore a backup", err)
	case code == lib.SQLITE_BUSY:
		err = fmt.Errorf("%w; another process holds it: stop that, or try again", err)
	case errors.Is(err, syscall.ENOSPC), code == lib.SQLITE_FULL, code == lib.SQLITE_IOERR:
		err = fmt.Errorf("%w; check that the disk has room and is sound", err)
	}
	return fmt.Errorf("open %s: %w", path, err)
}
