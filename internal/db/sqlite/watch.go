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

// sight is what Watch can see without the database.
type sight struct {
	intact, walEmpty bool
	offset, period   int64
}

// Watch is a server's care of the file, until ctx ends. A commit looks after the
// clock, the disk and the files. So it makes an empty one every ten seconds, or each
// second if something is new or amiss, and logs what has changed. ttl is the most
// that a stop across the next reboot can count.
func (d *DB) Watch(ctx context.Context, ttl time.Duration, log zerolog.Logger) {
	last := sight{offset: d.clock.SetWindow(ttl).Offset()}
	var err error
	for full := false; ctx.Err() == nil; {
		now := sight{d.files.Intact(), fileguard.Size(d.path+"-wal") == 0, d.clock.Now().Offset(), time.Now().Unix() / 10}
		if was := err; now != last || err != nil || full {
			err = d.Write(func(db.Tx) error { return nil })
			if errors.Is(err, db.ErrFilesGone) && !errors.Is(was, db.ErrFilesGone) {
				log.Error().Err(err).Msg("nothing more is written")
			}
		}
		if full != d.disk.full() {
			if full = !full; full {
				log.Error().Msg("the disk is full; new writes are refused, while delivery and retention go on")
			} else {
				log.Info().Msg("the disk has room again")
			}
		}
		if now.offset != last.offset {
			log.Warn().Stringer("step", time.UnixMilli(last.offset).Sub(time.UnixMilli(now.offset))).
				Msg("the system clock has stepped, or a stop was not counted in full; windows and retention keep to the steady clock")
		}
		last = now
		host.Rest(ctx, time.Second)
	}
	// Should this fail, the stop seems to begin at the last note.
	_ = d.Write(func(tx db.Tx) error { return d.clock.Save(tx, 0) })
}
