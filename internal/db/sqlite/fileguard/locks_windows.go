package fileguard

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// Windows lets nobody move or delete a file that SQLite has open, so there is
// little to do.
type locks struct{ path string }

func identify([3]os.FileInfo) int64  { return 0 }
func (*locks) close()                {}
func (*locks) show(int64)            {}
func (*locks) hide()                 {}
func (*locks) othersThan(int64) bool { return false }

// seize only asks whether the file could be had alone.
func (l *locks) seize() bool {
	name, _ := syscall.UTF16PtrFromString(l.path) // locate has used it
	file, err := syscall.CreateFile(name, syscall.GENERIC_READ, 0, nil, syscall.OPEN_EXISTING, 0, 0)
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	return syscall.CloseHandle(file) == nil
}
