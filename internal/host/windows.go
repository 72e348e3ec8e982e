//go:build windows

package host

import (
	"time"

	"golang.org/x/sys/windows"
)

func boot() func() (string, time.Duration) { return unnamedBoot() }

func room(dir string) (free, size int64, err error) {
	var available, total uint64
	name, err := windows.UTF16PtrFromString(dir)
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(name, &available, &total, nil)
	}
	return int64(available), int64(total), err
}
