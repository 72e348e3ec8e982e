// Package fileguard guards the three files of a SQLite database. SQLite finds its WAL
// and the WAL's index by name, and trusts what it finds. So it would go on writing
// to a file that is gone, apply a WAL to the wrong database, or let two processes
// write one database through different WALs.
package fileguard

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"orderd/internal/db"
)

// Restoring ends the name of a backup that is about to take the database's place.
// While there is such a file, the others may be half moved.
const Restoring = "-restoring"

// Set is one process's use of the files. Every process shows by a lock which
// three it has open, and none may open others.
type Set struct {
	Path string // of the database: absolute, and through no link

	locks locks
	was   [3]os.FileInfo
	seen  [3]glimpse // the same, where the system has glance
	gone  error
}

type glimpse struct {
	id   [2]uint64
	size int64
}

// Find is the step before SQLite opens the database. It changes nothing, except
// that with create it makes an empty file if there is none. Call Leave afterwards.
func Find(path string, create bool) (*Set, error) {
	path, err := locate(path)
	if err != nil {
		return nil, err
	}
	s := &Set{Path: path, locks: locks{path: path}}
	_, walErr := os.Stat(path + "-wal") // first, since a new database has a page before it has a WAL
	_, restoringErr := os.Stat(path + Restoring)
	switch {
	case restoringErr == nil:
		err = errors.New("a restore has not finished; run orderd restore again")
	case walErr == nil && Size(path) == 0:
		err = fmt.Errorf("the database is missing or empty, but its WAL is there and may hold orders; "+
			"put the database back, run orderd restore, or move %s-wal away to start afresh", path)
	default:
		err = s.agree()
	}
	if err == nil && create {
		err = createPrivate(path)
	}
	if err != nil {
		s.locks.close()
		return nil, err
	}
	return s, nil
}

// Join is the step after SQLite has read the database, and before it writes.
func (s *Set) Join() error {
	for i, name := range s.names() {
		s.seen[i], _ = glance(name)
	}
	s.was = s.look()
	s.locks.show(identify(s.was))
	return s.agree()
}

// agree fails if another process has other files open than those that are here now.
func (s *Set) agree() error {
	for range 5 { // one that comes or goes between the two looks is no cause
		if !s.locks.othersThan(identify(s.look())) {
			return nil
		}
		time.Sleep(10 * time.Millisecond)
	}
	return errors.New("it is being restored, or another orderd has it open and one of its files was since moved, replaced or deleted; " +
		"stop that one with SIGTERM first")
}

func (s *Set) names() [3]string { return [3]string{s.Path, s.Path + "-wal", s.Path + "-shm"} }

func (s *Set) look() (now [3]os.FileInfo) {
	for i, name := range s.names() {
		now[i], _ = os.Stat(name) // nil if it is missing
	}
	return now
}

// Check fails once a file is no longer the one that was there at Join, and from
// then on.
func (s *Set) Check() error {
	if s.gone == nil {
		if name := s.lost(); name != "" {
			s.gone = fmt.Errorf("%w: %s; restart orderd", db.ErrFilesGone, name)
		}
	}
	return s.gone
}

// Intact is Check for any goroutine. It remembers nothing.
func (s *Set) Intact() bool { return s.lost() == "" }

func (s *Set) lost() string {
	for i, name := range s.names() {
		if now, ok := glance(name); ok && now.id == s.seen[i].id && now.size > 0 {
			continue
		}
		if now, _ := os.Stat(name); !os.SameFile(now, s.was[i]) || i != 1 && now.Size() == 0 { // only the WAL may be empty
			return name
		}
	}
	return ""
}

// Replaced says whether another file has taken the database's name.
func (s *Set) Replaced() bool {
	now := s.look()[0]
	return now != nil && !os.SameFile(now, s.was[0])
}

// Parted says whether the database or its WAL has lost its name, so that the next
// start would not find the two together. The index can be made anew.
func (s *Set) Parted() bool {
	now := s.look()
	return !os.SameFile(now[0], s.was[0]) || !os.SameFile(now[1], s.was[1])
}

// Leave has disconnect close SQLite's connections, and lets the files go.
func (s *Set) Leave(disconnect func() error) error {
	defer s.locks.close() // last, since closing a file drops SQLite's locks on it too
	if s.Check() == nil {
		s.locks.hide() // the WAL is about to be deleted in good order
	}
	return disconnect()
}

// Seize keeps every other process from the database at path, which may be damaged
// or missing, until release. It fails if one has it open.
func Seize(path string) (file string, release func(), _ error) {
	file, err := locate(path)
	if err != nil {
		return "", nil, err
	}
	l := &locks{path: file}
	if !l.seize() {
		l.close()
		return "", nil, fmt.Errorf("%s is in use; stop its server first", path)
	}
	return file, l.close, nil
}

// Size is 0 for a file that is missing.
func Size(path string) int64 {
	if now, ok := glance(path); ok {
		return now.size
	}
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

// locate follows links, also to a file that is missing, since SQLite keeps the WAL
// beside the file itself.
func locate(path string) (string, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", errors.New("this is not a file; give --db a file name, such as orderd.db")
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	dir, name := filepath.Split(path)
	if target, err := os.Readlink(path); err == nil {
		if !filepath.IsAbs(target) {
			target = dir + target
		}
		return locate(target)
	}
	dir, err := filepath.EvalSymlinks(dir + ".")
	if err != nil {
		return "", err
	}
	return filepath.Abs(filepath.Join(dir, name))
}

// createPrivate makes a file that only its owner can read. SQLite gives the WAL
// the same mode.
func createPrivate(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return f.Close()
}

// RefuseMountedAlone refuses a file that is mounted without its folder, as
// docker run -v ./orderd.db:/data/orderd.db does. Only Linux can tell.
func (s *Set) RefuseMountedAlone() error {
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(s.Path)
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Split(line, " "); len(fields) > 4 && fields[4] == escaped {
			return errors.New("the file is mounted by itself, so the newest orders, in the -wal file beside it, " +
				"would be lost with the container; mount the folder instead")
		}
	}
	return nil
}
