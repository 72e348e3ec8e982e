package sim

import (
	"sync"
	"time"

	"orderd/internal/testutil/simhost"
)

// clock sets the box's system clock, and keeps account of how much time the
// manual allows the box to gain or lose by that.
type clock struct {
	server *simhost.Server
	story  *simhost.Story

	mu           sync.Mutex
	gained, lost time.Duration // across reboots, so far

	written   time.Time     // the last write, and since then:
	leastSkew time.Duration // the least that the skew has been
	stepped   bool          // whether the clock was ever set
	newest    time.Time     // the latest that the system clock showed at a write
	wasBehind bool          // whether it was behind that, as far as orderd has seen
}

// instant is a time, and what the box may have got wrong until then.
type instant struct {
	at           time.Time
	gained, lost time.Duration
}

// set makes the system clock wrong by so much.
func (c *clock) set(skew time.Duration) {
	c.story.Tell("the system clock is now off by %s", skew)
	c.server.Computer.SetSkew(skew)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.leastSkew = min(c.leastSkew, skew)
	c.stepped = true
	if c.server.Running() {
		c.wasBehind = false
	}
}

// resumed is called when orderd first runs after a reboot, and so has to go by
// the system clock.
func (c *clock) resumed() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.server.Computer.Skew() > c.leastSkew && !c.wasBehind {
		c.gained += c.server.TTL
	}
	gap := time.Since(c.written)
	if c.stepped || gap > c.server.TTL {
		c.lost += gap
	}
}

// wrote notes a write that was acknowledged just now.
func (c *clock) wrote() instant {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.written = time.Now()
	c.leastSkew = c.server.Computer.Skew()
	wall := c.server.Computer.Now()
	if wall.After(c.newest) {
		c.newest = wall
	}
	c.wasBehind = c.newest.Sub(wall) > time.Second
	return instant{at: time.Now(), gained: c.gained, lost: c.lost}
}

// since bounds how much time the box may believe has passed since i.
func (c *clock) since(i instant) (least, most time.Duration) {
	const grain = time.Second
	c.mu.Lock()
	defer c.mu.Unlock()
	passed := time.Since(i.at)
	lost := c.lost - i.lost
	gained := c.gained - i.gained
	return passed - lost - grain, passed + gained + grain
}
