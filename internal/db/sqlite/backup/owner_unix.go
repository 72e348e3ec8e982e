//go:build unix

package backup

import (
	"os"
	"path/filepath"
	"syscall"
)

// keepOwner gives the new file at path to the owner of the database, or else of the
// database's folder, so that the server can open what root has restored. For any other
// user that fails, and is not needed.
func keepOwner(path, database string) {
	info, err := os.Stat(database)
	if err != nil {
		info, err = os.Stat(filepath.Dir(database))
	}
	if err != nil {
		return
	}
	owner := info.Sys().(*syscall.Stat_t)
	_ = os.Lchown(path, int(owner.Uid), int(owner.Gid))
}
