package sqlite

import (
	"context"
	"errors"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
	"orderd/internal/host"
)

const idleCheckSeconds = 10

// Watch makes an idle server notice a full disk, a lost file or a step of the system
// clock, and logs them. Every transaction checks for these, so Watch commits an empty
// one every ten seconds, and each second while something is changing or wrong. It
// returns when ctx ends.
//
// ttl is how long the server keeps a key: see clock.Clock.SetTTL.
func (d *DB) Watch(ctx context.Context, ttl time.Duration, log zerolog.Logger) {
	d.clock.SetTTL(ttl)
	w := watcher{db: d, log: log}
	w.last.clockOffset = d.clock.Stored().Offset()
	for ctx.Err() == nil {
		w.check()
		host.Rest(ctx, time.Second)
	}
	// Record when the server stopped. Should that fail, the next start takes it to
	// have stopped at the last record or event.
	_ = d.Write(d.clock.Save)
}

// watcher is what Watch remembers from the last second.
type watcher struct {
	db  *DB
	log zerolog.Logger

	last     observation
	writeErr error
	diskFull bool
}

// observation is what can be seen cheaply, without a transaction. Any change in it
// calls for one.
type observation struct {
	filesIntact bool
	walEmpty    bool
	clockOffset int64
	period      int64 // changes every idleCheckSeconds
}

func (w *watcher) check() {
	now := observation{
		filesIntact: w.db.files.Intact(),
		walEmpty:    fileguard.Size(w.db.walPath()) == 0,
		clockOffset: w.db.clock.Now().Offset(),
		period:      time.Now().Unix() / idleCheckSeconds,
	}
	if now != w.last || w.writeErr != nil || w.diskFull {
		w.commitNothing()
	}
	w.logDiskChange()
	if now.clockOffset != w.last.clockOffset {
		// Not a subtraction of Durations, which would overflow at 292 years.
		step := time.UnixMilli(w.last.clockOffset).Sub(time.UnixMilli(now.clockOffset))
		w.log.Warn().Stringer("step", step).
			Msg("the system clock has stepped, or a stop was not counted in full; windows and retention keep to the steady clock")
	}
	w.last = now
}

func (w *watcher) commitNothing() {
	err := w.db.Write(func(db.Tx) error { return nil })
	if errors.Is(err, db.ErrFilesGone) && !errors.Is(w.writeErr, db.ErrFilesGone) {
		w.log.Error().Err(err).Msg("nothing more is written")
	}
	w.writeErr = err
}

func (w *watcher) logDiskChange() {
	full := w.db.disk.full()
	if full && !w.diskFull {
		w.log.Error().Msg("the disk is full; new writes are refused, while delivery and retention go on")
	}
	if !full && w.diskFull {
		w.log.Info().Msg("the disk has room again")
	}
	w.diskFull = full
}
