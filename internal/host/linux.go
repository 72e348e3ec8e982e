//go:build linux

package host

import (
	"os"
	"strings"
	"sync/atomic"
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
	type reading struct {
		at     time.Time
		uptime time.Duration
	}
	var last atomic.Pointer[reading]
	return func() (string, time.Duration) {
		// This clock takes a system call, and Go's own do not. So a reading is carried
		// on for a moment, unless the system clock shows that there was a suspend.
		now := time.Now()
		if r := last.Load(); r != nil && max(now.Sub(r.at), now.Round(0).Sub(r.at).Abs()) < 10*time.Millisecond {
			return id, r.uptime + now.Sub(r.at)
		}
		var uptime unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime) // it worked above
		last.Store(&reading{time.Now(), time.Duration(uptime.Nano())})
		return id, time.Duration(uptime.Nano())
	}
}

func room(dir string) (free, size int64, err error) {
	var disk unix.Statfs_t
	err = unix.Statfs(dir, &disk)
	unit := uint64(disk.Frsize)
	return int64(disk.Bavail * unit), int64(disk.Blocks * unit), err
}
