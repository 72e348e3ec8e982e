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

// locks lets processes tell each other which three files they have open. A lock file
// would not do, since it could be deleted with the others. So the message is a byte-range
// lock (fcntl), which needs no bytes to exist and ends with its process.
//
// A process hashes the three inode numbers to an offset, and read-locks the one byte at
// that offset within an agreed region. A lock anywhere else in the region then means
// that another process has other files open.
//
// There are two regions. One is on the folder, where it outlasts the database file. The
// other is on the database file, which it follows to another name.
//
// Where the file system has no such locks, every call fails and no process is seen.
type locks struct {
	path   string
	folder *os.File // nil until it has been opened
	file   *os.File // likewise
}

const (
	regionSize      = 1 << 32
	fileRegionStart = 1 << 62 // far from the bytes that SQLite locks

	// The bytes of a database that SQLite itself locks.
	sqliteLockStart  = 1 << 30
	sqliteLockLength = 512
)

// region is regionSize bytes of a file or a folder.
type region struct {
	file  *os.File
	start int64
}

// regions opens the folder and the file, if they are not open yet and can be.
func (l *locks) regions() []region {
	if l.folder == nil {
		l.folder, _ = os.Open(filepath.Dir(l.path))
	}
	if l.file == nil {
		l.file, _ = os.OpenFile(l.path, os.O_RDWR, 0)
	}
	return []region{
		{file: l.folder, start: hash(filepath.Base(l.path)) * regionSize}, // one for each database in the folder
		{file: l.file, start: fileRegionStart},
	}
}

// hash returns a number from 1 to 1<<30.
func hash(text string) int64 { return 1 + int64(crc32.ChecksumIEEE([]byte(text))>>2) }

// offsetFor returns the byte of a region that stands for these files.
func offsetFor(files fileInfos) int64 {
	var inodes [numFiles]uint64
	for i, info := range files {
		if info != nil {
			inodes[i] = info.Sys().(*syscall.Stat_t).Ino
		}
	}
	return hash(fmt.Sprint(inodes))
}

// announce shows other processes that this one has files open.
func (l *locks) announce(files fileInfos) { l.lockByte(offsetFor(files)) }

// withdraw undoes announce.
func (l *locks) withdraw() {
	for _, r := range l.regions() {
		_ = setLock(r.file, syscall.F_UNLCK, r.start, regionSize)
	}
}

// othersDiffer says whether another process has announced anything but files.
func (l *locks) othersDiffer(files fileInfos) bool { return l.othersLockAnyByteBut(offsetFor(files)) }

// lockExclusive keeps all other processes out. It reports false if one has the
// database open.
func (l *locks) lockExclusive() bool {
	// Every orderd differs from an offset that hash cannot return. It is random, so
	// that two restores differ from each other too.
	offset := regionSize/2 + rand.Int64N(regionSize/4)
	l.lockByte(offset)

	// Other programs know only SQLite's own lock.
	err := setLock(l.file, syscall.F_WRLCK, sqliteLockStart, sqliteLockLength)
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EACCES) {
		return false
	}
	return !l.othersLockAnyByteBut(offset)
}

// close releases all locks. Closing a nil file only returns an error.
func (l *locks) close() {
	_ = l.folder.Close()
	_ = l.file.Close()
}

func (l *locks) lockByte(offset int64) {
	for _, r := range l.regions() {
		_ = setLock(r.file, syscall.F_RDLCK, r.start+offset, 1)
	}
}

func (l *locks) othersLockAnyByteBut(offset int64) bool {
	for _, r := range l.regions() {
		before := lockedByOthers(r.file, r.start, offset)
		after := lockedByOthers(r.file, r.start+offset+1, regionSize-offset-1)
		if before || after {
			return true
		}
	}
	return false
}

// fcntlCommands returns the commands that test and set a lock. On Linux they are those
// for open file description locks. The older POSIX locks, which other systems have,
// are lost when the process closes any descriptor of the file.
func fcntlCommands() (get, set int) {
	const ofdGetLock, ofdSetLock = 36, 37 // F_OFD_GETLK and F_OFD_SETLK
	if runtime.GOOS == "linux" {
		return ofdGetLock, ofdSetLock
	}
	return syscall.F_GETLK, syscall.F_SETLK
}

func setLock(f *os.File, lockType int16, start, length int64) error {
	_, set := fcntlCommands()
	return syscall.FcntlFlock(f.Fd(), set, &syscall.Flock_t{Type: lockType, Start: start, Len: length})
}

// lockedByOthers asks whether a write lock on the range would be refused.
func lockedByOthers(f *os.File, start, length int64) bool {
	get, _ := fcntlCommands()
	lock := syscall.Flock_t{Type: syscall.F_WRLCK, Start: start, Len: length}
	err := syscall.FcntlFlock(f.Fd(), get, &lock)
	return err == nil && lock.Type != syscall.F_UNLCK
}
