//go:build linux

package host

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestUptimeIsNeverAheadOfTheKernelsAndKeepsMoving(t *testing.T) {
	boot := Real().Boot
	_, first := boot()
	for start := time.Now(); time.Since(start) < 30*time.Millisecond; {
		_, uptime := boot()
		var kernel unix.Timespec
		if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &kernel); err != nil || uptime > time.Duration(kernel.Nano()) {
			t.Fatalf("the uptime is %s, and the kernel's %s: %v", uptime, time.Duration(kernel.Nano()), err)
		}
	}
	if _, last := boot(); last-first < 20*time.Millisecond {
		t.Errorf("only %s have counted", last-first)
	}
}
