package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"modernc.org/sqlite"
	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
	"orderd/internal/db/sqlite/fileguard"
)

// Options say how to open a database.
type Options struct {
	// Schema makes a new database, in the newest format.
	Schema string
	// Seed, if set, allows a new database, and runs in the transaction that
	// creates it.
	Seed func(db.Tx) error
	// These are a machine.Machine's. Without Boot each start counts as a reboot,
	// and without Room the disk is taken to be large.
	Now  func() time.Time
	Boot func() (id string, uptime time.Duration)
	Room func(dir string) (free, size int64, err error)
}

// Open opens the database at path and brings it to the newest format. A newer
// or foreign database is refused, untouched.
func Open(path string, opt Options) (*DB, error) {
	if opt.Room == nil {
		opt.Room = func(string) (_, _ int64, _ error) { return 0, 0, errors.ErrUnsupported }
	}
	files, err := fileguard.Find(path, opt.Seed != nil)
	if err != nil {
		return nil, explain(path, err)
	}
	d := &DB{
		path:        files.Path,
		files:       files,
		disk:        disk{measure: opt.Room},
		clock:       clock.New(opt.Now, opt.Boot),
		checkpoints: make(chan struct{}),
		listers:     make(chan *conn, listConns),
		places:      db.NewWriteLimiter(),
		allowed:     map[question]bool{},
	}
	if err := d.open(opt); err != nil {
		return nil, errors.Join(explain(path, err), files.Leave(d.disconnect))
	}
	d.closing = sync.OnceValue(d.close)
	d.writes.Timeout = writeWait
	d.writes.Add(d.write)
	d.helpers.Go(func() { d.checkpointEarly(d.conns[lookUpConns+listConns]) })
	for _, c := range d.conns[:lookUpConns] {
		d.lookUps.Add(func(first *db.Job[lookUp]) { d.lookUp(c, first) })
	}
	for _, c := range d.conns[lookUpConns:][:listConns] {
		d.listers <- c
	}
	return d, nil
}

func (d *DB) open(opt Options) error {
	if err := d.files.RefuseMountedAlone(); err != nil {
		return err
	}
	format, err := inspect(d.path, opt.Seed != nil)
	if err != nil {
		return err
	}
	if 0 < format && format < db.Format {
		if err := upgradeAlone(d.path); err != nil {
			return err
		}
	}
	d.disk.fitWAL(d.path)
	if err := d.connectWriter(); err != nil {
		return err
	}
	if format == 0 {
		if err := d.create(opt); err != nil {
			return err
		}
	}
	for range lookUpConns + listConns + 1 { // one more, for checkpoints
		c, err := connect(d.path, "rw", d.clock, busyTimeout, "query_only(1)", "synchronous(FULL)", "fullfsync(1)", "cache_size(-512)")
		if err != nil {
			return err
		}
		d.conns = slices.Insert(d.conns, 0, c)
	}
	if err := errors.Join(d.clock.Follow(d.writer), d.measureRoom()); err != nil {
		return err
	}
	if format > 0 {
		d.ids.Next(d.clock.Latest() + 1) // so that new ids are higher, even after a small step back
	}
	return d.files.Join()
}

// busyTimeout makes a reader wait while another connection recovers the WAL.
const busyTimeout = "busy_timeout(2000)"

func (d *DB) connectWriter() error {
	// As durable as fsync, less the file's timestamps. It fails only where the
	// system has no such call, and then SQLite keeps its own way.
	_, _ = sqlite.Fdatasync(true)

	err := whileBusy(func() (err error) {
		d.writer, err = connect(d.path, "rw", d.clock,
			"journal_mode(WAL)",
			"synchronous(FULL)",  // NORMAL can lose an acknowledged commit in a power cut
			"fullfsync(1)",       // on macOS, fsync stops at the drive's cache
			"temp_store(MEMORY)", // savepoints journal here
			"cache_size(-2048)",  // KiB; a larger cache measured no faster
			fmt.Sprintf("wal_autocheckpoint(%d)", d.checkpointPages()),
			fmt.Sprintf("journal_size_limit(%d)", d.disk.walLimit),
		)
		return err
	})
	if err != nil {
		return err
	}
	d.conns = append(d.conns, d.writer)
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

// explain adds the remedy to an error met while opening path.
func explain(path string, err error) error {
	dir := filepath.Dir(path)
	_, dirErr := os.Stat(dir)
	switch c := code(err); {
	case errors.Is(dirErr, fs.ErrNotExist):
		err = fmt.Errorf("the folder %s does not exist; create it, or choose another --db", dir)
	case errors.Is(err, fs.ErrNotExist):
		err = errors.New("there is no database here; check --db, or run orderd serve without --must-exist to create one")
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS), c == lib.SQLITE_READONLY, c == lib.SQLITE_CANTOPEN:
		err = fmt.Errorf("%w; the file, any -wal and -shm beside it, and the folder %s must be writable by this user, or choose another --db", err, dir)
	case errors.Is(err, errForeign):
		err = fmt.Errorf("%w; choose another --db", err)
	case errors.Is(err, errDamaged), c == lib.SQLITE_CORRUPT, c == lib.SQLITE_NOTADB:
		err = fmt.Errorf("%w; it is damaged or not a database: check --db, or restore a backup", err)
	case c == lib.SQLITE_BUSY:
		err = fmt.Errorf("%w; another process holds it: stop that, or try again", err)
	case errors.Is(err, syscall.ENOSPC), c == lib.SQLITE_FULL, c == lib.SQLITE_IOERR:
		err = fmt.Errorf("%w; check that the disk has room and is sound", err)
	}
	return fmt.Errorf("open %s: %w", path, err)
}
