package sqlite

import (
	"context"
	"errors"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
)

// Watch is a server's care of the file, until ctx ends. A commit looks at the clock,
// the disk and the files, so it makes an empty one every second, and logs what has
// changed. ttl is the most that a stop across the next reboot can count.
func (d *DB) Watch(ctx context.Context, ttl time.Duration, log zerolog.Logger) {
	d.clock.mu.Lock()
	d.clock.own.window = db.Time(ttl.Milliseconds())
	offset := d.clock.stored.Offset()
	d.clock.mu.Unlock()
	for gone, full := false, false; ctx.Err() == nil; {
		err := d.Write(func(db.Tx) error { return nil })
		if errors.Is(err, db.ErrFilesGone) && !gone {
			log.Error().Err(err).Msg("nothing more is written")
		}
		gone = errors.Is(err, db.ErrFilesGone)
		if was := full; was != d.disk.full() {
			if full = !was; full {
				log.Error().Msg("the disk is full; new writes are refused, while delivery and retention go on")
			} else {
				log.Info().Msg("the disk has room again")
			}
		}
		if now := d.clock.read().Offset(); now != offset {
			log.Warn().Stringer("step", time.UnixMilli(offset).Sub(time.UnixMilli(now))).
				Msg("the system clock has stepped, or a stop was not counted in full; windows and retention keep to the steady clock")
			offset = now
		}
		select {
		case <-ctx.Done():
		case <-time.After(time.Second - time.Duration(time.Now().Nanosecond())): // on the second, so that jobs can share a wake-up
		}
	}
	// Should this fail, the stop seems to begin at the last note.
	_ = d.Write(func(db.Tx) error { return d.clock.save(d.writer, 0) })
}
