// Package retention frees the disk of events and objects that nobody needs any
// more. It deletes nothing that a destination has yet to be given.
package retention

import (
	"context"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/record"
)

// Policy says what is deleted.
type Policy struct {
	Retain     time.Duration // events and finished objects
	RetainOpen time.Duration // unfinished objects, or 0 to keep them
	Kinds      []record.Kind
}

// Run deletes in small writes until ctx ends.
func (p Policy) Run(ctx context.Context, d db.DB, log zerolog.Logger) {
	var r round
	var failing bool
	Pace(ctx, d.Stats, func(limit int64) bool {
		err := p.step(d, &r, limit)
		if err != nil && !failing {
			log.Warn().Err(err).Msg("retention failed; it will be tried again")
		}
		failing = err != nil
		return err == nil && r != round{}
	})
}

// round is how far a pass has come: through the events, and then through the
// objects of each status that is open. What it has to keep, it does not see again
// before the next pass. The zero value is the start.
type round struct {
	stage  int
	event  int64
	object string
}

type openStatus struct{ table, status string }

func (p Policy) openStatuses() (all []openStatus) {
	for _, kind := range p.Kinds {
		for _, status := range kind.Lifecycle.Statuses() {
			if p.RetainOpen > 0 && kind.Lifecycle.Open(status) {
				all = append(all, openStatus{kind.Table, status})
			}
		}
	}
	return all
}

// step looks at up to limit rows, and moves r on.
func (p Policy) step(d db.DB, r *round, limit int64) error {
	open, next := p.openStatuses(), round{stage: r.stage}
	err := d.Write(func(tx db.Tx) error {
		tx.Lock("destinations") // so that none is added, or sent back, meanwhile
		g, err := readGiven(tx)
		switch {
		case err != nil:
		case r.stage == 0:
			next.event, err = p.deleteEvents(tx, g, r.event, limit)
		case g.destinations > 0:
			next.object, err = p.deleteOpen(tx, g, open[r.stage-1], r.object, limit)
		}
		return err
	})
	if err != nil {
		return err
	}
	if next.event == 0 && next.object == "" {
		next.stage = (r.stage + 1) % (1 + len(open))
	}
	*r = next
	return nil
}

// given is what every destination has been given, but for its undelivered rows.
type given struct {
	destinations int
	upTo         int64  // the events up to this id
	above        string // objects with a higher id have no event that was passed over
}

func readGiven(r db.Reader) (g given, err error) {
	err = r.QueryRow(`SELECT count(*), coalesce(min(position), 0), coalesce(max(owed_above), '')
		FROM destinations`).Scan(&g.destinations, &g.upTo, &g.above)
	return g, err
}
