// Package fileguard guards the three files of a SQLite database: the database itself,
// its write-ahead log (-wal) and the log's index (-shm).
//
// SQLite finds these by name, and trusts what it finds. If somebody moves, deletes or
// replaces one, SQLite goes on writing to a file that is gone, applies a WAL to the
// wrong database, or lets two processes write one database through different WALs.
// So a Guard remembers which three files its process has open, checks before each
// commit that they still have their names, and shows them to other processes.
//
// The order of calls is: Open, connect with SQLite, Register, Check as often as
// needed, Unregister, disconnect, Close.
package fileguard

import (
	"errors"
	"fmt"
	"os"
	"time"

	"orderd/internal/db"
)

// RestoringSuffix ends the name of a backup that is about to take the database's
// place. While there is such a file, the others may be half moved.
const RestoringSuffix = "-restoring"

// The three files, as indexes of arrays.
const (
	databaseFile = iota
	walFile
	shmFile
	numFiles
)

// fileInfos describes the three files. One that is missing is nil.
type fileInfos [numFiles]os.FileInfo

// Guard is one process's use of a database's files.
type Guard struct {
	Path string // of the database: absolute, with symbolic links resolved

	locks locks

	// The files as they were at Register, by os.Stat and by quickStat.
	registered    fileInfos
	registeredIDs [numFiles]fileID

	goneErr error // Check's first failure
}

// Open fails if it is not safe for SQLite to open the database at path. It changes
// nothing, except that with create it makes an empty file if there is none.
func Open(path string, create bool) (*Guard, error) {
	path, err := resolve(path)
	if err != nil {
		return nil, err
	}
	g := &Guard{Path: path, locks: locks{path: path}}
	if err := g.checkSafeToOpen(); err != nil {
		g.Close()
		return nil, err
	}
	if create {
		if err := createPrivate(path); err != nil {
			g.Close()
			return nil, err
		}
	}
	return g, nil
}

func (g *Guard) checkSafeToOpen() error {
	if exists(g.Path + RestoringSuffix) {
		return errors.New("a restore has not finished; run orderd restore again")
	}
	// The WAL is looked at first. Another process may be creating the database, and
	// that writes a page before it makes a WAL.
	if exists(g.Path+"-wal") && Size(g.Path) == 0 {
		return fmt.Errorf("the database is missing or empty, but its WAL is there and may hold orders; "+
			"put the database back, run orderd restore, or move %s-wal away to start afresh", g.Path)
	}
	return g.checkOtherProcesses()
}

// Register remembers the three files, and shows other processes that this one has
// them open. Call it after SQLite has read the database, which makes all three.
func (g *Guard) Register() error {
	for i, name := range g.names() {
		g.registeredIDs[i], _, _ = quickStat(name) // without an id, firstLost uses os.Stat
	}
	g.registered = g.stat()
	g.locks.announce(g.registered)
	return g.checkOtherProcesses()
}

// checkOtherProcesses fails if another process has registered other files than those
// that have the three names now.
func (g *Guard) checkOtherProcesses() error {
	// A process that starts or stops at this moment can seem to differ, so try again.
	for range 5 {
		if !g.locks.othersDiffer(g.stat()) {
			return nil
		}
		time.Sleep(10 * time.Millisecond)
	}
	return errors.New("it is being restored, or another orderd has it open and one of its files was since moved, replaced or deleted; " +
		"stop that one with SIGTERM first")
}

// Check fails if one of the registered files has lost its name. Once it has failed, it
// always does. It is for one goroutine at a time.
func (g *Guard) Check() error {
	if g.goneErr != nil {
		return g.goneErr
	}
	if name := g.firstLost(); name != "" {
		g.goneErr = fmt.Errorf("%w: %s; restart orderd", db.ErrFilesGone, name)
	}
	return g.goneErr
}

// Intact says whether the registered files have their names at this moment. Any
// goroutine may call it.
func (g *Guard) Intact() bool { return g.firstLost() == "" }

// firstLost returns the name of a file that is missing, replaced or emptied, or "".
func (g *Guard) firstLost() string {
	for i, name := range g.names() {
		id, size, ok := quickStat(name)
		if ok && id == g.registeredIDs[i] && size > 0 {
			continue // the usual case
		}
		info, err := os.Stat(name)
		if err != nil || !os.SameFile(info, g.registered[i]) {
			return name
		}
		if info.Size() == 0 && i != walFile { // a checkpoint can empty the WAL
			return name
		}
	}
	return ""
}

// DatabaseReplaced says whether another file has taken the database's name.
func (g *Guard) DatabaseReplaced() bool {
	now := g.stat()
	return now[databaseFile] != nil && !os.SameFile(now[databaseFile], g.registered[databaseFile])
}

// WALSeparated says whether the database or its WAL has lost its name, so that the next
// start would not find the two together. The index does not matter: SQLite rebuilds it.
func (g *Guard) WALSeparated() bool {
	now := g.stat()
	return !os.SameFile(now[databaseFile], g.registered[databaseFile]) ||
		!os.SameFile(now[walFile], g.registered[walFile])
}

// Unregister comes before SQLite disconnects. SQLite may then delete the WAL, which a
// process that is starting must not take for a loss. If a file is really lost, the
// registration stays until Close, and keeps such a process out.
func (g *Guard) Unregister() {
	if g.Check() == nil {
		g.locks.withdraw()
	}
}

// Close must come after SQLite has disconnected. It closes the Guard's own descriptor
// of the database, and under POSIX that drops SQLite's locks on the file too.
func (g *Guard) Close() { g.locks.close() }

func (g *Guard) names() [numFiles]string {
	return [numFiles]string{databaseFile: g.Path, walFile: g.Path + "-wal", shmFile: g.Path + "-shm"}
}

func (g *Guard) stat() fileInfos {
	var infos fileInfos
	for i, name := range g.names() {
		infos[i], _ = os.Stat(name)
	}
	return infos
}

// Lock keeps every other process from the database at path, which may be damaged or
// missing, until Close. It fails if one has it open.
func Lock(path string) (*Guard, error) {
	resolved, err := resolve(path)
	if err != nil {
		return nil, err
	}
	g := &Guard{Path: resolved, locks: locks{path: resolved}}
	if !g.locks.lockExclusive() {
		g.Close()
		return nil, fmt.Errorf("%s is in use; stop its server first", path)
	}
	return g, nil
}
