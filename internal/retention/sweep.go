package retention

import (
	"context"
	"time"

	"orderd/internal/db"
	"orderd/internal/host"
)

const (
	// A batch is lead rows more than there were writes during the last one. So
	// it is small beside the requests that share its commit, yet outruns them.
	lead     = 64
	maxBatch = 4096

	// What has to be kept is looked at again at this leisure.
	revisitEach  = 5 * time.Millisecond
	revisitLimit = time.Hour
)

// place is a row: an event or a key by its number, or an object by its id.
type place struct {
	number int64
	id     string
}

// batch is what a look at some rows has done.
type batch struct {
	deleted, kept int64
	lastKept      place
	tooYoung      bool // it ended at a row that is, and so the later ones will be
}

func (b *batch) keep(p place) { b.kept, b.lastKept = b.kept+1, p }

// A Sweep walks through a table in the order in which its rows were made, so that
// no write has to keep an index by age. It deletes as it goes, and waits at the
// first row that is too young. An old row that has to stay is left behind.
type Sweep struct {
	look func(tx db.Tx, after place, limit int64) (batch, error)
	age  time.Duration // at which a row can go

	after   place
	behind  int64
	started time.Time // at the first row
}

// Step looks at up to limit rows, in one write.
func (s *Sweep) Step(d db.DB, limit int64) (deleted int64, more bool, _ error) {
	var b batch
	err := d.Write(func(tx db.Tx) (err error) {
		b, err = s.look(tx, s.after, limit)
		return err
	})
	if err != nil {
		return 0, false, err
	}
	if b.kept > 0 {
		s.after, s.behind = b.lastKept, s.behind+b.kept
	}
	return b.deleted, !b.tooYoung && b.deleted+b.kept == limit, nil
}

// Run sweeps until ctx ends, and tells report of each step.
func (s *Sweep) Run(ctx context.Context, d db.DB, report func(deleted int64, err error)) {
	for ctx.Err() == nil {
		if time.Since(s.started) >= min(time.Duration(s.behind)*revisitEach, revisitLimit) {
			s.after, s.behind, s.started = place{}, 0, time.Now()
		}
		for limit, more := int64(lead), true; more && ctx.Err() == nil; {
			before := d.Stats().Writes
			deleted, goesOn, err := s.Step(d, limit)
			report(deleted, err)
			limit, more = min(lead+int64(d.Stats().Writes-before), maxBatch), goesOn
		}
		host.Rest(ctx, min(max(s.age/60, time.Second), 10*time.Second).Truncate(time.Second))
	}
}

// young says whether what was done at some time has yet to reach an age. What lies
// in the future, after a clock was set back, says nothing of the rows behind it.
func young(at, now db.Time, age time.Duration) (is, areTheRest bool) {
	is = at.Add(age) > now
	return is, is && at <= now.Add(time.Minute)
}
