package fileguard

import (
	"errors"
	"io/fs"
	"syscall"
)

// locks has little to do on Windows, which lets nobody move or delete a file that
// SQLite has open. locks_unix.go describes the methods.
type locks struct{ path string }

func (*locks) announce(fileInfos)          {}
func (*locks) withdraw()                   {}
func (*locks) othersDiffer(fileInfos) bool { return false }
func (*locks) close()                      {}

// lockExclusive takes no lock. It only tests that nobody has the file open.
func (l *locks) lockExclusive() bool {
	const noSharing = 0
	name, _ := syscall.UTF16PtrFromString(l.path) // it is valid, since resolve has used it
	file, err := syscall.CreateFile(name, syscall.GENERIC_READ, noSharing, nil, syscall.OPEN_EXISTING, 0, 0)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	return syscall.CloseHandle(file) == nil
}
