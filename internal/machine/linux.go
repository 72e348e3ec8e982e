//go:build linux

package machine

import (
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// boot reads CLOCK_BOOTTIME, which all processes share, and which goes on while
// the machine is suspended.
func boot() func() (string, time.Duration) {
	text, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || unix.ClockGettime(unix.CLOCK_BOOTTIME, new(unix.Timespec)) != nil {
		return unnamedBoot()
	}
	id := strings.TrimSpace(string(text))
	return func() (string, time.Duration) {
		var uptime unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime) // it worked above
		return id, time.Duration(uptime.Nano())
	}
}

func room(dir string) (free, size int64, err error) {
	var disk unix.Statfs_t
	err = unix.Statfs(dir, &disk)
	unit := uint64(disk.Frsize)
	return int64(disk.Bavail * unit), int64(disk.Blocks * unit), err
}
