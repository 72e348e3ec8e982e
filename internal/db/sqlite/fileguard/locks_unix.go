//go:build unix

package fileguard

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
)

// A process shows which files it has open by a read lock on one byte of a span,
// whose place is a hash of their inodes. No file is added that could be deleted in
// turn. The folder has a span for each name, which outlasts the database file; that
// file has one too, which follows it to another name.
//
// Where the system or the file system has no such locks, nobody is seen.
type locks struct {
	path         string
	folder, file *os.File // nil if they cannot be opened
}

const (
	span     = 1 << 32
	fileSpan = 1 << 62 // far from the bytes that SQLite locks, which are these:

	sqliteStart, sqliteLength = 1 << 30, 512
)

func (l *locks) open() {
	if l.folder == nil {
		l.folder, _ = os.Open(filepath.Dir(l.path))
	}
	if l.file == nil {
		l.file, _ = os.OpenFile(l.path, os.O_RDWR, 0)
	}
}

func (l *locks) close() { _, _ = l.folder.Close(), l.file.Close() }

// spans gives the start of each.
func (l *locks) spans() map[*os.File]int64 {
	l.open()
	return map[*os.File]int64{l.folder: hash(filepath.Base(l.path)) * span, l.file: fileSpan}
}

// hash is from 1 to 1<<30.
func hash(text string) int64 { return 1 + int64(crc32.ChecksumIEEE([]byte(text))>>2) }

func identify(files [3]os.FileInfo) int64 {
	var inodes [3]uint64
	for i, info := range files {
		if info != nil {
			inodes[i] = info.Sys().(*syscall.Stat_t).Ino
		}
	}
	return hash(fmt.Sprint(inodes))
}

func (l *locks) show(id int64) {
	for f, start := range l.spans() {
		_ = set(f, syscall.F_RDLCK, start+id, 1)
	}
}

func (l *locks) hide() {
	for f, start := range l.spans() {
		_ = set(f, syscall.F_UNLCK, start, span)
	}
}

func (l *locks) othersThan(id int64) bool {
	for f, start := range l.spans() {
		if held(f, start, id) || held(f, start+id+1, span-id-1) {
			return true
		}
	}
	return false
}

// seize shows an id that agrees with nobody's. It takes SQLite's lock too, which
// any other program that has the database open holds.
func (l *locks) seize() bool {
	id := span/2 + rand.Int64N(span/4)
	l.show(id)
	err := set(l.file, syscall.F_WRLCK, sqliteStart, sqliteLength)
	return !l.othersThan(id) && !errors.Is(err, syscall.EAGAIN) && !errors.Is(err, syscall.EACCES)
}

// commands are Linux's F_OFD_GETLK and F_OFD_SETLK. Their locks belong to an open
// file; the older kind is lost when the process closes any other copy of it.
func commands() (get, set int) {
	if runtime.GOOS == "linux" {
		return 36, 37
	}
	return syscall.F_GETLK, syscall.F_SETLK
}

func set(f *os.File, kind int16, start, length int64) error {
	_, command := commands()
	return syscall.FcntlFlock(f.Fd(), command, &syscall.Flock_t{Type: kind, Start: start, Len: length})
}

func held(f *os.File, start, length int64) bool {
	command, _ := commands()
	lock := syscall.Flock_t{Type: syscall.F_WRLCK, Start: start, Len: length}
	return syscall.FcntlFlock(f.Fd(), command, &lock) == nil && lock.Type != syscall.F_UNLCK
}
