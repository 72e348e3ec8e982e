//go:build linux

package host

import (
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// boot returns Linux's boot id and CLOCK_BOOTTIME. All processes share that clock,
// and it keeps running while the machine is suspended.
func boot() func() (string, time.Duration) {
	text, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return unnamedBoot()
	}
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, new(unix.Timespec)); err != nil {
		return unnamedBoot()
	}
	id := strings.TrimSpace(string(text))
	var clock bootClock
	return func() (string, time.Duration) { return id, clock.uptime() }
}

// maxReadingAge is how long one reading of CLOCK_BOOTTIME is reused.
const maxReadingAge = 10 * time.Millisecond

// bootClock caches CLOCK_BOOTTIME, since reading it takes a system call and time.Now does not.
type bootClock struct {
	last atomic.Pointer[bootReading]
}

type bootReading struct {
	at     time.Time
	uptime time.Duration
}

func (c *bootClock) uptime() time.Duration {
	if last := c.last.Load(); last != nil {
		now := time.Now()
		age := now.Sub(last.at)
		// The monotonic clock stops during a suspend, so the wall clock must agree.
		wallAge := now.Round(0).Sub(last.at).Abs()
		if age < maxReadingAge && wallAge < maxReadingAge {
			return last.uptime + age
		}
	}
	var spec unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &spec) // boot has checked that it works
	uptime := time.Duration(spec.Nano())
	c.last.Store(&bootReading{at: time.Now(), uptime: uptime})
	return uptime
}

func room(dir string) (free, size int64, err error) {
	var disk unix.Statfs_t
	if err := unix.Statfs(dir, &disk); err != nil {
		return 0, 0, err
	}
	unit := uint64(disk.Frsize)
	return int64(disk.Bavail * unit), int64(disk.Blocks * unit), nil
}
