// Package clock is the clock of a SQLite database, which nobody can set.
package clock

import (
	"cmp"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"orderd/internal/db"
)

// In milliseconds.
const (
	leastStep = 250 // a smaller change of the system clock is let through, until they add up

	// NoteEvery is how old the note may get while there are changes. An idle server writes nothing.
	NoteEvery = 60_000
)

// note is the row of the table clock, where schema.sql explains it.
type note struct {
	db.Moment
	boot                   string
	booted, latest, window db.Time
}

// Clock is the uptime, counted from a steady time that is chosen once for each boot.
type Clock struct {
	wall   func() time.Time
	uptime func() (string, time.Duration)

	mu          sync.Mutex
	own, stored note // as of the last reading, and as last seen in the database
}

// New takes a machine.Machine's Now and Boot. Without boot, each start is a reboot.
func New(now func() time.Time, boot func() (string, time.Duration)) *Clock {
	c := &Clock{wall: now, uptime: boot}
	if boot == nil {
		c.uptime = func() (string, time.Duration) { return "", time.Duration(now().UnixNano()) }
	}
	id, uptime := c.uptime()
	c.own.boot = cmp.Or(id, rand.Text()) // without an id, each start is a boot
	c.own.booted = db.Time(now().UnixMilli()).Add(-uptime)
	return c
}

// Now reads both clocks.
func (c *Clock) Now() db.Moment { return c.read().Moment }

// Latest is the steady time of the last reading, or of the data if Follow came last.
func (c *Clock) Latest() db.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.own.Steady
}

// SetWindow sets the most that a stop across the next reboot can count. It returns
// the time of the database's note.
func (c *Clock) SetWindow(window time.Duration) (noted db.Moment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.own.window = db.Time(window.Milliseconds())
	return c.stored.Moment
}

func (c *Clock) read() note {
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

// Follow goes on from the database's note, if that has changed. Every transaction
// that writes starts with it, so the processes on a file keep one time.
func (c *Clock) Follow(r db.Reader) error {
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

// Save writes a note if the stored one would mislead, or is older than maxAge. It
// is part of each commit, so nothing is stored by a time that a restart cannot know.
func (c *Clock) Save(tx db.Tx, maxAge db.Time) error {
	n, old := c.read(), c.stored
	n.window = cmp.Or(n.window, old.window) // only a server knows it
	if n.boot == old.boot && n.booted == old.booted && n.window == old.window && n.Offset() == old.Offset() && n.Steady-old.Steady < maxAge {
		return nil
	}
	return tx.Exec(`REPLACE INTO clock VALUES (1, $1, $2, $3, $4, $5, $6)`, n.Wall, n.Steady, n.boot, n.booted, n.latest, n.window)
}
