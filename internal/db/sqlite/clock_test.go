package sqlite

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
)

const (
	hour   = db.Time(3_600_000)
	day    = 24 * hour
	window = 6 * hour
	today  = 20_000 * day
)

// box is a machine whose time moves only when it is told to.
type box struct {
	*testing.T
	path         string
	id           string
	wall, uptime atomic.Int64
	boots        int
}

func newBox(t *testing.T, wall db.Time) *box {
	b := &box{T: t, path: filepath.Join(t.TempDir(), "test.db")}
	b.reboot(wall)
	return b
}

func (b *box) pass(ms db.Time)  { b.wall.Add(int64(ms)); b.uptime.Add(int64(ms)) }
func (b *box) set(wall db.Time) { b.wall.Store(int64(wall)) }

func (b *box) reboot(wall db.Time) {
	b.boots++
	b.id = fmt.Sprint("boot ", b.boots)
	b.uptime.Store(5000)
	b.set(wall)
}

func (b *box) options() Options {
	opt, id := options(), b.id
	opt.Now = func() time.Time { return time.UnixMilli(b.wall.Load()) }
	opt.Boot = func() (string, time.Duration) { return id, time.Duration(b.uptime.Load()) * time.Millisecond }
	return opt
}

func (b *box) open() *DB { return mustOpen(b.T, b.path, b.options()) }

// order writes an event, and returns its steady time.
func (b *box) order(d *DB) (at db.Time) {
	must(b.T, d.Write(func(tx db.Tx) error {
		at = tx.Now().Steady
		return tx.Exec(`INSERT INTO events VALUES (NULL, $1, $2)`, tx.Now().Wall, tx.Now().Offset())
	}))
	return at
}

// command is a process that knows no window, and leaves no note as it ends.
func (b *box) command() db.Time {
	d := b.open()
	defer d.Close()
	return b.order(d)
}

// serve is a server that starts, takes an order and is stopped.
func (b *box) serve() db.Time {
	d := b.open()
	defer b.stop(d)
	return b.order(d)
}

func (b *box) stop(d *DB) {
	ended, cancel := context.WithCancel(b.Context())
	cancel()
	d.Watch(ended, time.Duration(window)*time.Millisecond, zerolog.Nop())
	must(b.T, d.Close())
}

func (b *box) want(got, want db.Time) {
	b.Helper()
	if got != want {
		b.Errorf("%d ms have counted, want %d", got, want)
	}
}

func TestWhatAStopCounts(t *testing.T) {
	t.Parallel()
	const year2200, year9999 = 84_000 * day, 2_932_000 * day
	for name, c := range map[string]struct {
		stop func(*box)
		want db.Time
	}{
		"one boot":                 {func(b *box) { b.pass(40 * day) }, 40 * day},
		"one boot, set ahead":      {func(b *box) { b.pass(hour); b.set(year9999) }, hour},
		"one boot, set back":       {func(b *box) { b.pass(hour); b.set(-day) }, hour},
		"a reboot":                 {func(b *box) { b.reboot(today + hour) }, hour},
		"a reboot, far ahead":      {func(b *box) { b.reboot(year9999) }, window},
		"a reboot, behind":         {func(b *box) { b.reboot(0) }, 0},
		"behind, then set":         {func(b *box) { b.reboot(0); b.serve(); b.pass(hour); b.set(today + day) }, hour},
		"behind, then a reboot":    {func(b *box) { b.reboot(0); b.serve(); b.reboot(today + day) }, 0},
		"behind at many boots":     {func(b *box) { b.reboot(0); b.command(); b.reboot(hour); b.command(); b.reboot(today + day) }, 0},
		"behind, set, a reboot":    {func(b *box) { b.reboot(0); b.serve(); b.set(today + day); b.serve(); b.reboot(today + day + hour) }, hour},
		"ahead at many boots":      {func(b *box) { b.reboot(year2200); b.serve(); b.reboot(today); b.serve(); b.reboot(year2200) }, window},
		"a command keeps a window": {func(b *box) { b.reboot(today + hour); b.command(); b.reboot(year2200) }, hour + window},
		"a machine long up":        {func(b *box) { b.reboot(today + hour); b.uptime.Store(int64(400 * day)) }, hour},
		"an id that repeats":       {func(b *box) { b.pass(day); b.serve(); b.boots--; b.reboot(today + day + hour) }, day + hour},
		"no id":                    {func(b *box) { b.id = ""; b.serve(); b.pass(40 * day) }, window},
		"a crash after an order": {func(b *box) {
			d := b.open()
			b.pass(clock.SaveInterval / 2)
			b.order(d)
			must(b.T, d.Close())
			b.reboot(0)
		}, clock.SaveInterval / 2},
		"idle, then stopped": {func(b *box) { d := b.open(); b.pass(day); b.stop(d); b.reboot(0) }, day},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBox(t, today)
			start := b.serve()
			c.stop(b)
			must(t, ReadAlone(b.path, b.options(), func(_ db.Reader, now db.Moment) error { b.want(now.Steady-start, c.want); return nil }))
			b.want(b.command()-start, c.want)
		})
	}
}

func TestWithinABootEveryProcessCountsTheUptime(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	date := func() db.Time { return db.Time(random.Int64N(1<<random.IntN(22)))*day - day } // from 1969 on
	for range 8 {
		b := newBox(t, date())
		b.serve()
		b.reboot(date())
		early := b.open() // which makes up its mind about the stop, but notes nothing yet
		b.set(date())
		booted := b.serve() - db.Time(b.uptime.Load())
		for range 6 {
			b.set(date())
			b.pass(db.Time(random.Int64N(int64(40 * day))))
			write := []func() db.Time{b.command, func() db.Time { return b.order(early) }}[random.IntN(2)]
			b.want(write()-booted, db.Time(b.uptime.Load()))
		}
	}
}

func TestNothingIsStoredWithoutTheClocksRecord(t *testing.T) {
	b := newBox(t, today)
	start := b.serve()
	b.reboot(0)
	d := b.open()
	must(t, d.writer.exec(`CREATE TEMP TRIGGER full BEFORE INSERT ON clock BEGIN SELECT raise(ABORT, 'full'); END`))
	if d.Write(insert("a")) == nil {
		t.Error("a write went through")
	}
	must(t, d.Write(func(tx db.Tx) error { return tx.Exec(`DROP TRIGGER full`) }))
	must(t, d.Write(insert("b")))
	wantValues(t, d, "b")
	must(t, d.Close())
	b.pass(hour)
	b.set(today + 40*day)
	b.want(b.command()-start, hour)
}

func TestAStepOfTheClockIsLoggedAndNoted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBox(t, 0)
		d := b.open()
		start := b.order(d)
		var log strings.Builder
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go d.Watch(ctx, time.Hour, zerolog.New(&log))
		synctest.Wait()
		b.set(day)
		time.Sleep(time.Second)
		if synctest.Wait(); strings.Count(log.String(), `"step":"24h0m0s"`) != 1 {
			t.Errorf("the log has %q", &log)
		}
		b.reboot(day + 1000) // and what the next boot finds owes nothing to a clean stop
		b.want(b.open().clock.Now().Steady-start, 1000)
	})
}

func TestAnIdleServerRarelyCommitsYetSeesALostFileWithinASecond(t *testing.T) {
	for suffix, lose := range map[string]func(string) error{"": os.Remove, "-shm": os.Remove, "-wal": func(name string) error { return os.Truncate(name, 0) }} {
		synctest.Test(t, func(t *testing.T) {
			b := newBox(t, today)
			d := b.open()
			var log strings.Builder
			defer func(closing func() error) { _ = closing() }(d.closeOnce) // which may fail, without the file
			d.closeOnce = func() error { return nil }
			go d.Watch(t.Context(), time.Hour, zerolog.New(&log))
			time.Sleep(61 * time.Second)
			if synctest.Wait(); d.Stats().Commits > 8 {
				t.Errorf("%d commits in a minute", d.Stats().Commits)
			}
			must(t, lose(d.path+suffix))
			time.Sleep(time.Second)
			if synctest.Wait(); !strings.Contains(log.String(), "nothing more is written") {
				t.Errorf("%q: the log has %q", suffix, &log)
			}
		})
	}
}

func TestAnIdleDatabaseIsNotWritten(t *testing.T) {
	b := newBox(t, today)
	d := b.open()
	b.order(d)
	before := contents(t, filepath.Dir(b.path))["test.db-wal"]
	b.pass(day)
	must(t, d.Health())
	if contents(t, filepath.Dir(b.path))["test.db-wal"] != before {
		t.Error("the WAL has changed")
	}
}

func TestTheClockOfFormat2GoesOn(t *testing.T) {
	const noted = 30_000 * day // later than the fixture's events
	for behind, want := range map[db.Time]db.Time{0: hour, day: 0} {
		b := newBox(t, noted+hour)
		content, err := os.ReadFile("../../../e2e/testdata/format2.sqlite")
		must(t, err)
		must(t, os.WriteFile(b.path, content, 0o600))
		c, err := connect(b.path, "rw", nil)
		must(t, err)
		must(t, c.exec(fmt.Sprintf(`REPLACE INTO clock VALUES (1, %d, %d, %d)`, noted, noted+2*day, behind)))
		must(t, c.close())
		b.want(b.open().clock.Now().Steady-(noted+2*day), want)
	}
}
