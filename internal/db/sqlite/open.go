package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"modernc.org/sqlite"
	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
)

// Options say how to open a database.
type Options struct {
	// Migrations[n] takes a database from format n to format n+1.
	Migrations []string
	Now        func() time.Time
	// Seed, if set, allows a new database, and runs in the transaction that
	// creates it.
	Seed func(db.Tx) error
}

// Open opens the database at path and brings it to the newest format. A newer
// or foreign database is refused, untouched.
func Open(path string, opt Options) (*DB, error) {
	d := &DB{
		now:     opt.Now,
		writes:  make(chan *job, maxWaitingWrites),
		reads:   make(chan *job, maxWaitingReads),
		oneCore: runtime.GOMAXPROCS(0) == 1,
	}
	if err := d.open(path, opt); err != nil {
		return nil, errors.Join(explain(path, err), d.disconnect())
	}
	d.workers.Go(d.writeLoop)
	for _, c := range d.readers {
		d.workers.Go(func() { d.readLoop(c) })
	}
	return d, nil
}

func (d *DB) open(path string, opt Options) (err error) {
	if d.path, err = filepath.Abs(path); err != nil {
		return err
	}
	if opt.Seed != nil {
		if err := createPrivate(d.path); err != nil {
			return err
		}
	}
	if d.file, err = os.Stat(d.path); err != nil {
		return err
	}
	if !d.file.Mode().IsRegular() {
		return errors.New("this is not a file; give --db a file name, such as orderd.db")
	}
	format, err := inspect(d.path, d.file.Size(), len(opt.Migrations))
	if err != nil {
		return err
	}
	if format == 0 && opt.Seed == nil {
		return fs.ErrNotExist
	}
	if err := d.connectWriter(); err != nil {
		return err
	}
	if format < len(opt.Migrations) {
		if err := d.migrate(opt); err != nil {
			return err
		}
	}
	for range readConns {
		c, err := connect(d.path, "rw", d.now, busyTimeout, "query_only(1)", "cache_size(-512)")
		if err != nil {
			return err
		}
		d.readers = append(d.readers, c)
	}
	return nil
}

// busyTimeout makes a reader wait while another connection recovers the WAL.
const busyTimeout = "busy_timeout(2000)"

func (d *DB) connectWriter() error {
	// As durable as fsync, less the file's timestamps. It fails only where the
	// system has no such call, and then SQLite keeps its own way.
	_, _ = sqlite.Fdatasync(true)

	err := whileBusy(func() (err error) {
		d.writer, err = connect(d.path, "rw", d.now,
			"journal_mode(WAL)",
			"synchronous(FULL)",        // NORMAL can lose an acknowledged commit in a power cut
			"fullfsync(1)",             // on macOS, fsync stops at the drive's cache
			"temp_store(MEMORY)",       // savepoints journal here
			"cache_size(-2048)",        // KiB; a larger cache measured no faster
			"wal_autocheckpoint(4000)", // pages: fewer checkpoints, each a longer pause
			fmt.Sprintf("journal_size_limit(%d)", walLimitBytes),
		)
		return err
	})
	if err != nil {
		return err
	}
	// A process killed between writing a commit and syncing it leaves one that
	// is visible but not durable. A checkpoint syncs it before it is replayed.
	// On a full disk the checkpoint fails only after that.
	if err := d.writer.exec("PRAGMA wal_checkpoint(PASSIVE)"); err != nil && code(err) != lib.SQLITE_FULL {
		return err
	}
	// SQLite opens a file it may not write for reading, and says nothing.
	if err := d.writer.exec("BEGIN IMMEDIATE; ROLLBACK"); code(err) != lib.SQLITE_BUSY {
		return err
	}
	return nil
}

// createPrivate makes an empty file that only its owner can read, unless there
// is one. SQLite gives the WAL the same mode.
func createPrivate(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return f.Close()
}

// explain adds the remedy to an error met while opening path.
func explain(path string, err error) error {
	dir := filepath.Dir(path)
	_, dirErr := os.Stat(dir)
	switch c := code(err); {
	case errors.Is(dirErr, fs.ErrNotExist):
		err = fmt.Errorf("the folder %s does not exist; create it, or choose another --db", dir)
	case errors.Is(err, fs.ErrNotExist):
		err = errors.New("there is no database here; check --db, or run orderd serve to create one")
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS), c == lib.SQLITE_READONLY, c == lib.SQLITE_CANTOPEN:
		err = fmt.Errorf("%w; the file, any -wal and -shm beside it, and the folder %s must be writable by this user, or choose another --db", err, dir)
	case errors.Is(err, errDamaged), c == lib.SQLITE_CORRUPT, c == lib.SQLITE_NOTADB:
		err = fmt.Errorf("%w; it is damaged or not a database: check --db, or restore a backup", err)
	case c == lib.SQLITE_BUSY:
		err = fmt.Errorf("%w; another process holds it: stop that, or try again", err)
	case errors.Is(err, syscall.ENOSPC), c == lib.SQLITE_FULL, c == lib.SQLITE_IOERR:
		err = fmt.Errorf("%w; check that the disk has room and is sound", err)
	}
	return fmt.Errorf("open %s: %w", path, err)
}
