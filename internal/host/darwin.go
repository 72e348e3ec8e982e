//go:build darwin

package host

import (
	"time"

	"golang.org/x/sys/unix"
)

func boot() func() (string, time.Duration) { return unnamedBoot() }

func room(dir string) (free, size int64, err error) {
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return 0, 0, err
	}
	unit := uint64(disk.Bsize)
	return int64(disk.Bavail * unit), int64(disk.Blocks * unit), nil
}
