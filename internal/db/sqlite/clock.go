package sqlite

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"orderd/internal/db"
)

// In milliseconds.
const (
	leastStep = 250    // a smaller change of the system clock is let through, until they add up
	noteEvery = 60_000 // while there are changes; an idle server writes nothing
)

// note is the row of the table clock, where schema.sql explains it.
type note struct {
	db.Moment
	boot                   string
	booted, latest, window db.Time
}

// clock is the steady clock: the uptime, counted from a steady time that is
// chosen once for each boot.
type clock struct {
	wall   func() time.Time
	uptime func() (string, time.Duration)

	mu          sync.Mutex
	own, stored note // as of the last reading, and as last seen in the database
}

func newClock(opt Options) *clock {
	c := &clock{wall: opt.Now, uptime: opt.Boot}
	if opt.Boot == nil {
		c.uptime = func() (string, time.Duration) { return "", time.Duration(opt.Now().UnixNano()) }
	}
	id, uptime := c.uptime()
	c.own.boot = cmp.Or(id, rand.Text()) // without an id, each start is a boot
	c.own.booted = db.Time(opt.Now().UnixMilli()).Add(-uptime)
	return c
}

func (c *clock) read() note {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, uptime := c.uptime()
	wall, steady := db.Time(c.wall().UnixMilli()), c.own.booted.Add(uptime)
	if usual := wall + db.Time(c.own.Offset()); max(steady-usual, usual-steady) < leastStep {
		steady = usual // or rounding would make a key's expiry read differently each time
	}
	c.own.Moment, c.own.latest = db.Moment{Wall: wall, Steady: steady}, max(c.own.latest, wall)
	return c.own
}

// follow goes on from the database's note, if that has changed. Every transaction
// that writes starts with it, so the processes on a file keep one time.
func (c *clock) follow(r db.Reader) error {
	var n note
	err := r.QueryRow(`SELECT wall, steady, boot, booted, latest, ttl FROM clock`).Scan(&n.Wall, &n.Steady, &n.boot, &n.booted, &n.latest, &n.window)
	if errors.Is(err, db.ErrNoRows) || err == nil && n == c.stored {
		return nil
	}
	var event db.Moment // which may be newer than the note
	err = cmp.Or(err, r.QueryRow(`SELECT created_at, created_at + clock_offset FROM events ORDER BY id DESC LIMIT 1`).Scan(&event.Wall, &event.Steady))
	if err != nil && !errors.Is(err, db.ErrNoRows) {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.stored = n; err == nil && event.Steady > n.Steady {
		n.Moment, n.latest = event, max(n.latest, event.Wall)
	}
	// An id can repeat on a board with no entropy, but the uptime then falls.
	if _, uptime := c.uptime(); n.boot != c.own.boot || n.booted.Add(uptime) <= n.Steady-leastStep {
		stop := min(max(db.Time(c.wall().UnixMilli())-n.Wall, 0), n.window)
		if n.Wall <= n.latest-leastStep { // the system clock was behind the data
			stop = 0
		}
		n.booted = (n.Steady + stop).Add(-uptime)
	}
	c.own.Moment, c.own.booted, c.own.latest = n.Moment, n.booted, max(c.own.latest, n.latest)
	return nil
}

// save writes a note if the stored one would mislead, or is older than maxAge. It
// is part of each commit, so nothing is stored by a time that a restart cannot know.
func (c *clock) save(w *conn, maxAge db.Time) error {
	n, old := c.read(), c.stored
	n.window = cmp.Or(n.window, old.window) // only a server knows it
	if n.boot == old.boot && n.booted == old.booted && n.window == old.window && n.Offset() == old.Offset() && n.Steady-old.Steady < maxAge {
		return nil
	}
	_, err := w.change(context.Background(), `REPLACE INTO clock VALUES (1, $1, $2, $3, $4, $5, $6)`, n.Wall, n.Steady, n.boot, n.booted, n.latest, n.window)
	return err
}

// Wall implements db.DB.
func (d *DB) Wall(steady db.Time) db.Time { return steady - db.Time(d.clock.read().Offset()) }
