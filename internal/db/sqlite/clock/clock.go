// Package clock is the steady clock of a SQLite database: a clock that nobody can
// set, and that runs on across restarts and reboots. See db.Moment.
//
// The steady time is the machine's uptime plus a constant, the steady time at which
// the machine booted. The first process to write after a boot chooses that constant,
// and records it in the table clock, from which every other process takes it.
//
// To choose it, that process must know how long the machine was down. Only the
// system clock can tell, and it may be wrong. So the downtime counts for at most one
// TTL, and for nothing if the system clock had been set back: see downtime.
package clock

import (
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"orderd/internal/db"
)

// In milliseconds.
const (
	// minStep is the least change of the system clock that counts as a step. The
	// steady clock follows smaller changes, until they add up to this.
	minStep = 250

	// SaveInterval is how often the record is renewed while rows are changing.
	// An idle server writes nothing.
	SaveInterval = 60_000
)

// record is the one row of the table clock.
type record struct {
	db.Moment         // when the record was made
	bootID    string  // of the boot in which it was made
	bootedAt  db.Time // the steady time at which that boot's uptime was 0
	maxWall   db.Time // the highest time that the system clock has ever shown
	ttl       db.Time // how long the last server kept a key
}

// Clock is one process's steady clock. Any goroutine may read it, but only the one
// that has the database's write lock may call Load, Save and SaveIfNeeded.
type Clock struct {
	wall func() time.Time
	boot func() (id string, uptime time.Duration)

	mu      sync.Mutex
	current record // as of the last reading; its ttl is 0 unless this is a server
	stored  record // as Load last found it in the database
}

// New takes the Now and Boot of a host.Machine. If boot is nil, or gives no id, each
// start counts as a reboot. Until Load finds a record, steady time is system time.
func New(now func() time.Time, boot func() (string, time.Duration)) *Clock {
	if boot == nil {
		boot = func() (string, time.Duration) { return "", time.Duration(now().UnixNano()) }
	}
	id, uptime := boot()
	if id == "" {
		id = rand.Text()
	}
	c := &Clock{wall: now, boot: boot}
	c.current.bootID = id
	c.current.bootedAt = c.wallTime().Add(-uptime)
	return c
}

func (c *Clock) wallTime() db.Time { return db.Time(c.wall().UnixMilli()) }

func (c *Clock) uptime() time.Duration {
	_, uptime := c.boot()
	return uptime
}

// Now reads the system clock and the steady clock.
func (c *Clock) Now() db.Moment { return c.read().Moment }

// read brings c.current up to date, and returns it.
func (c *Clock) read() record {
	c.mu.Lock()
	defer c.mu.Unlock()
	steady := c.current.bootedAt.Add(c.uptime())
	wall := c.wallTime()

	// Unless the system clock has stepped, keep the offset between the two exactly as
	// it was. Or rounding would make a key's expiry read differently each time.
	unstepped := wall + db.Time(c.current.Offset())
	if drift := steady - unstepped; -minStep < drift && drift < minStep {
		steady = unstepped
	}
	c.current.Moment = db.Moment{Wall: wall, Steady: steady}
	c.current.maxWall = max(c.current.maxWall, wall)
	return c.current
}

// LastReading returns the steady time as it was last read. Right after Load, that
// is the latest steady time in the database.
func (c *Clock) LastReading() db.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.current.Steady
}

// Stored returns the moment of the database's record.
func (c *Clock) Stored() db.Moment {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.stored.Moment
}

// SetTTL tells the clock how long this server keeps a key. It is the most that the
// downtime of the next reboot can count, since by then every key has expired.
func (c *Clock) SetTTL(ttl time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.current.ttl = db.Time(ttl.Milliseconds())
}

// Load sets the clock from the database's record, if that has changed. Every write
// transaction starts with it, so all processes on a file keep the same time.
func (c *Clock) Load(r db.Reader) error {
	var stored record
	err := r.QueryRow(`SELECT wall, steady, boot, booted, latest, ttl FROM clock`).
		Scan(&stored.Wall, &stored.Steady, &stored.bootID, &stored.bootedAt, &stored.maxWall, &stored.ttl)
	if errors.Is(err, db.ErrNoRows) {
		return nil
	}
	if err != nil {
		return err
	}
	if stored == c.stored {
		return nil
	}
	last, err := advanceToNewestEvent(r, stored)
	if err != nil {
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.stored = stored
	c.current.Moment = last.Moment
	c.current.maxWall = max(c.current.maxWall, last.maxWall)
	uptime := c.uptime()
	if c.rebootedSince(last, uptime) {
		steadyNow := last.Steady + downtime(last, c.wallTime())
		c.current.bootedAt = steadyNow.Add(-uptime)
	} else {
		c.current.bootedAt = last.bootedAt
	}
	return nil
}

// advanceToNewestEvent returns rec, moved on to the moment of the newest event if
// that is later. After a crash, the record can be up to SaveInterval behind.
func advanceToNewestEvent(r db.Reader, rec record) (record, error) {
	var event db.Moment
	err := r.QueryRow(`SELECT created_at, created_at + clock_offset FROM events ORDER BY id DESC LIMIT 1`).
		Scan(&event.Wall, &event.Steady)
	if errors.Is(err, db.ErrNoRows) {
		return rec, nil
	}
	if err != nil {
		return record{}, err
	}
	if event.Steady > rec.Steady {
		rec.Moment = event
		rec.maxWall = max(rec.maxWall, event.Wall)
	}
	return rec, nil
}

func (c *Clock) rebootedSince(last record, uptime time.Duration) bool {
	if last.bootID != c.current.bootID {
		return true
	}
	// A board with no source of entropy can repeat a boot id. A reboot then shows as
	// an uptime that has gone backwards.
	return last.bootedAt.Add(uptime) <= last.Steady-minStep
}

// downtime returns how much time counts as having passed between the last record
// before a reboot, and now by the system clock.
func downtime(last record, wallNow db.Time) db.Time {
	if last.Wall <= last.maxWall-minStep {
		// The system clock was behind when the record was made, as on a machine with
		// no battery. What looks like downtime may only be its correction.
		return 0
	}
	return min(max(wallNow-last.Wall, 0), last.ttl)
}

// Save writes the record.
func (c *Clock) Save(tx db.Tx) error { return write(tx, c.nextRecord()) }

// SaveIfNeeded is part of every commit, so that no row is stored by a time that a
// restart could not work out. It writes the record if the stored one would mislead,
// or if the transaction has changed rows and the record is older than SaveInterval.
func (c *Clock) SaveIfNeeded(tx db.Tx, changedRows bool) error {
	next := c.nextRecord()
	misleading := next.bootID != c.stored.bootID ||
		next.bootedAt != c.stored.bootedAt ||
		next.Offset() != c.stored.Offset() ||
		next.ttl != c.stored.ttl
	due := changedRows && next.Steady-c.stored.Steady >= SaveInterval
	if misleading || due {
		return write(tx, next)
	}
	return nil
}

func (c *Clock) nextRecord() record {
	next := c.read()
	if next.ttl == 0 {
		next.ttl = c.stored.ttl // a command keeps the last server's
	}
	return next
}

func write(tx db.Tx, rec record) error {
	return tx.Exec(`REPLACE INTO clock (id, wall, steady, boot, booted, latest, ttl) VALUES (1, $1, $2, $3, $4, $5, $6)`,
		rec.Wall, rec.Steady, rec.bootID, rec.bootedAt, rec.maxWall, rec.ttl)
}
