package simhost

import (
	"fmt"
	"os"
	"sync"
	"time"

	"orderd/internal/host"
)

// LargeDisk is the size of a disk that no run fills.
const LargeDisk = 1 << 40

// Computer is a clock that may be wrong, and a disk of any size.
//
// It refers to nothing else of a run, because the SQLite driver keeps each
// clock that it is given for as long as the process lives.
type Computer struct {
	dir string // the files in it are on the disk

	mu       sync.Mutex
	skew     time.Duration // the system clock, less the true time
	boots    int
	bootedAt time.Time
	diskSize int64
	diskFull bool // other programs have taken all the room
}

// NewComputer makes one with a right clock, and a large disk that holds dir.
func NewComputer(dir string) *Computer {
	return &Computer{dir: dir, bootedAt: time.Now().Add(-time.Minute), diskSize: LargeDisk}
}

// Machine is the computer as orderd sees it, without a network.
func (c *Computer) Machine() host.Machine {
	return host.Machine{Now: c.Now, Boot: c.boot, Room: c.room}
}

// Now reads the system clock.
func (c *Computer) Now() time.Time { return time.Now().Round(0).Add(c.Skew()) }

// Skew is how far the system clock is ahead.
func (c *Computer) Skew() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.skew
}

// SetSkew puts the system clock so far ahead of the true time.
func (c *Computer) SetSkew(skew time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.skew = skew
}

// Reboot starts the uptime again. No server may be running.
func (c *Computer) Reboot() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.boots++
	c.bootedAt = time.Now()
}

func (c *Computer) boot() (id string, uptime time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return fmt.Sprint("boot ", c.boots), time.Since(c.bootedAt)
}

// SetDiskSize changes the size of the disk.
func (c *Computer) SetDiskSize(bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.diskSize = bytes
}

// SetDiskFull lets other programs take all the room on the disk, or give it back.
func (c *Computer) SetDiskFull(full bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.diskFull = full
}

// Disk returns how much orderd's files take, and the size of the disk.
func (c *Computer) Disk() (used, size int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.diskSize == LargeDisk {
		return 0, LargeDisk // near enough, and it saves reading the folder
	}
	files, _ := os.ReadDir(c.dir)
	for _, file := range files {
		if info, err := file.Info(); err == nil {
			used += info.Size()
		}
	}
	return used, c.diskSize
}

func (c *Computer) room(string) (free, size int64, err error) {
	used, size := c.Disk()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.diskFull {
		return 0, size, nil
	}
	return max(0, size-used), size, nil
}
