//go:build unix

package backup

import (
	"os"
	"path/filepath"
	"syscall"
)

// keepOwner gives made to whoever has the database, or else its folder, so that
// the server can open what root has restored. Only root can do that, or needs to.
func keepOwner(made, file string) {
	info, err := os.Stat(file)
	if err != nil {
		info, err = os.Stat(filepath.Dir(file))
	}
	if err == nil {
		owner := info.Sys().(*syscall.Stat_t)
		_ = os.Lchown(made, int(owner.Uid), int(owner.Gid))
	}
}
