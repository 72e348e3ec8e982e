package sim

import (
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"orderd/internal/host"
)

const (
	smallDisk = 16 << 20
	largeDisk = 1 << 40
)

// computer is what the box runs on: a clock that may be wrong, and a disk.
type computer struct {
	*life
	dir     string
	disk    atomic.Int64
	running bool // orderd is

	mu     sync.Mutex
	wrong  time.Duration // the system clock, less the true time
	boots  int
	booted time.Time

	// What the manual allows the box to get wrong across reboots, so far.
	gained, lost time.Duration

	written   time.Time     // the last write, and since then:
	lowest    time.Duration // the least that wrong has been
	stepped   bool          // whether the clock was ever set
	newest    time.Time     // the latest that the system clock showed at a write
	wasBehind bool          // whether it was behind that, as far as orderd has seen
}

// instant is a time, and what the box may have got wrong until then.
type instant struct {
	at           time.Time
	gained, lost time.Duration
}

func newComputer(l *life, dir string) *computer {
	c := &computer{life: l, dir: dir, booted: time.Now().Add(-time.Minute), written: time.Now()}
	c.disk.Store(largeDisk)
	return c
}

func (c *computer) machine() host.Machine {
	return host.Machine{
		Now: func() time.Time {
			c.mu.Lock()
			defer c.mu.Unlock()
			return time.Now().Round(0).Add(c.wrong)
		},
		Boot: func() (string, time.Duration) {
			c.mu.Lock()
			defer c.mu.Unlock()
			return fmt.Sprint("boot ", c.boots), time.Since(c.booted)
		},
		Room: func(string) (free, size int64, _ error) { return max(0, c.disk.Load()-c.used()), c.disk.Load(), nil },
	}
}

// setClock makes the system clock wrong by so much.
func (c *computer) setClock(wrong time.Duration) {
	c.tell("the system clock is now off by %s", wrong)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wrong, c.lowest, c.stepped = wrong, min(c.lowest, wrong), true
	c.wasBehind = c.wasBehind && !c.running
}

// reboot comes while no server runs.
func (c *computer) reboot() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.boots, c.booted = c.boots+1, time.Now()
}

// resumed is called when orderd first runs after a reboot, and so has to go by
// the system clock.
func (c *computer) resumed() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.wrong > c.lowest && !c.wasBehind {
		c.gained += c.box.ttl
	}
	if gap := time.Since(c.written); c.stepped || gap > c.box.ttl {
		c.lost += gap
	}
}

// wrote notes a write that was acknowledged just now.
func (c *computer) wrote() instant {
	c.mu.Lock()
	defer c.mu.Unlock()
	wall := time.Now().Add(c.wrong)
	if c.written, c.lowest = time.Now(), c.wrong; wall.After(c.newest) {
		c.newest = wall
	}
	c.wasBehind = c.newest.Sub(wall) > time.Second
	return instant{time.Now(), c.gained, c.lost}
}

// since says how much time the box may take to have passed.
func (c *computer) since(i instant) (least, most time.Duration) {
	const grain = time.Second
	c.mu.Lock()
	defer c.mu.Unlock()
	passed := time.Since(i.at)
	return passed - (c.lost - i.lost) - grain, passed + (c.gained - i.gained) + grain
}

func (c *computer) used() (bytes int64) {
	if c.disk.Load() == largeDisk {
		return 0 // as good as
	}
	files, _ := os.ReadDir(c.dir)
	for _, f := range files {
		if info, err := f.Info(); err == nil {
			bytes += info.Size()
		}
	}
	return bytes
}

func (c *computer) nearlyFull() bool { return c.used() > c.disk.Load()/2 }

// checkDisk stands for the writes that a real disk would have refused.
func (c *computer) checkDisk() {
	if c.used() > c.disk.Load() {
		c.fail("disk", "the files have %d bytes, which is more than the disk", c.used())
	}
}
