package sqlite

import (
	"context"
	"errors"
	"sync"
	"time"

	"orderd/internal/db"
)

const (
	// A smaller change of the system clock is let through, until they add up.
	leastStep = 250 * time.Millisecond

	// A step that is followed by a crash within stepCheck looks like downtime.
	stepCheck = 50 * time.Millisecond

	// After a power cut that also resets the system clock, the steady clock
	// resumes from the last event or note. A window can grow by noteEvery.
	noteEvery = 10 * time.Minute
)

// clock is the steady clock: the system clock plus an offset, which takes back
// every step. While orderd runs, a step shows against the monotonic clock. While
// it is stopped nothing can show one, except a clock that is behind the data.
type clock struct {
	wall   func() time.Time
	uptime func(wall time.Time) time.Duration // monotonic, at that reading

	mu      sync.Mutex
	booted  time.Time     // wall less uptime, which only a step changes
	offset  time.Duration // steady less wall
	behind  time.Duration // how far the system clock is known to be slow
	stepped time.Duration // the steps that KeepTime has yet to hear of
}

func newClock(opt Options) *clock {
	start := opt.Now()
	c := &clock{wall: opt.Now, uptime: func(wall time.Time) time.Duration { return wall.Sub(start) }}
	if opt.Uptime != nil {
		c.uptime = func(time.Time) time.Duration { return opt.Uptime() }
	}
	_, c.booted = c.read()
	return c
}

func (c *clock) read() (wall, booted time.Time) {
	wall = c.wall()
	return wall, wall.Round(0).Add(-c.uptime(wall))
}

func (c *clock) now() db.Moment {
	c.mu.Lock()
	defer c.mu.Unlock()
	wall, booted := c.read()
	if booted.Sub(c.booted).Abs() >= leastStep {
		wall, booted = c.read() // we may have been paused between the two clocks
	}
	if step := booted.Sub(c.booted).Round(time.Millisecond); step.Abs() >= leastStep {
		c.booted, c.offset, c.stepped = c.booted.Add(step), c.offset-step, c.stepped+step
		c.behind = max(0, c.behind-max(0, step))
	}
	t := db.Time(wall.UnixMilli())
	return db.Moment{Wall: t, Steady: t.Add(c.offset)}
}

// resume goes on from the last moment of which the database knows, and returns it.
func (c *clock) resume(r db.Reader) (last db.Moment, _ error) {
	var noted, event db.Moment
	var behindMS int64
	for _, err := range []error{
		r.QueryRow(`SELECT wall, steady, behind FROM clock`).Scan(&noted.Wall, &noted.Steady, &behindMS),
		r.QueryRow(`SELECT created_at, created_at + clock_offset FROM events ORDER BY id DESC LIMIT 1`).Scan(&event.Wall, &event.Steady),
	} {
		if err != nil && !errors.Is(err, db.ErrNoRows) {
			return last, err
		}
	}
	last = noted
	if event.Steady > noted.Steady {
		last = event
	}
	now := c.now()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.offset, c.behind = millis(last.Offset()), millis(behindMS)
	switch stopped := millis(int64(now.Wall - last.Wall)); {
	case stopped <= -leastStep: // as on a box without a battery
		c.offset, c.behind, c.stepped = c.offset-stopped, c.behind-stopped, stopped
	case c.behind > 0 && stopped >= c.behind: // it was slow, and was set while we were stopped
		c.offset, c.behind, c.stepped = c.offset-c.behind, 0, c.behind
	}
	return last, nil
}

func millis(n int64) time.Duration { return time.Duration(n) * time.Millisecond }

// Wall implements db.DB.
func (d *DB) Wall(steady db.Time) db.Time {
	d.clock.mu.Lock()
	defer d.clock.mu.Unlock()
	return steady.Add(-d.clock.offset)
}

// KeepTime notes the steady clock in the database until ctx ends: after each
// step of the system clock, which it reports, every noteEvery, and at the end.
// A server runs it. A command that comes and goes need not.
func (d *DB) KeepTime(ctx context.Context, report func(step time.Duration)) {
	tick := time.NewTicker(stepCheck)
	defer tick.Stop()
	for due := time.Now().Add(noteEvery); ; {
		ended := ctx.Err() != nil
		d.clock.now()
		d.clock.mu.Lock()
		step, behind := d.clock.stepped, d.clock.behind
		d.clock.stepped = 0
		d.clock.mu.Unlock()
		if step != 0 || ended || time.Now().After(due) {
			err := d.Write(func(tx db.Tx) error {
				return tx.Exec(`REPLACE INTO clock VALUES (1, $1, $2, $3)`, tx.Now().Wall, tx.Now().Steady, behind.Milliseconds())
			})
			if due = time.Now().Add(noteEvery); err != nil {
				due = time.Now().Add(time.Second)
			}
		}
		if step != 0 {
			report(step)
		}
		if ended {
			return
		}
		select {
		case <-ctx.Done():
		case <-tick.C:
		}
	}
}
