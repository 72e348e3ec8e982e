package retention

import (
	"context"
	"time"

	"orderd/internal/db"
	"orderd/internal/host"
)

const (
	// A batch has minBatch rows, and one more for each write during the batch
	// before. So it is small beside the requests that share its commit, yet it
	// deletes faster than they add.
	minBatch = 64
	maxBatch = 4096

	// Rows that had to be kept are looked at again after revisitEach for each of
	// them, or after revisitLimit if that is sooner.
	revisitEach  = 5 * time.Millisecond
	revisitLimit = time.Hour

	// While a snapshot is open, as during a pg_dump, PostgreSQL keeps deleted rows in
	// its indexes, and a batch that starts at the oldest row has to step over them all.
	// So a sweep's period is at least this many times what its first batch took. That
	// costs no space, since none can be freed until the snapshot is closed.
	restPerFirstBatch = 50
	// A batch can also be slow because the disk stalled or the process was suspended.
	maxRest = 4 * time.Minute
)

// A Sweep walks through a table from its oldest row, so that it needs no index by
// age. It deletes as it goes, passes the old rows that have to stay, and waits at
// the first row that is too young.
type Sweep struct {
	// deleteBatch looks at up to limit rows whose id is above after.
	deleteBatch func(tx db.Tx, after, limit int64) (batch, error)
	age         time.Duration // at which a row can be deleted

	after    int64         // the id after which the next batch starts
	lastKept int64         // the id of the last row that this pass has left behind
	kept     int64         // rows that this pass has left behind
	started  time.Time     // when this pass began at the oldest row
	took     time.Duration // how long the last call of deleteBatch took
}

// batch is the result of deleteBatch.
type batch struct {
	deleted  int64
	kept     int64
	last     int64 // the id of the last row that was deleted or kept
	lastKept int64
	caughtUp bool // it reached the rows that are too young
}

func (b *batch) noteDeleted(id int64) {
	b.deleted++
	b.last = id
}

func (b *batch) noteKept(id int64) {
	b.kept++
	b.lastKept = id
	b.last = id
}

// Step looks at up to limit rows in one write. It returns how many it deleted, and
// whether there may be more to look at.
func (s *Sweep) Step(d db.DB, limit int64) (int64, bool, error) {
	var b batch
	err := d.Write(func(tx db.Tx) error {
		start := time.Now()
		var err error
		b, err = s.deleteBatch(tx, s.after, limit)
		s.took = time.Since(start)
		return err
	})
	if err != nil {
		return 0, false, err
	}
	s.kept += b.kept
	s.lastKept = max(s.lastKept, b.lastKept)
	more := !b.caughtUp && b.deleted+b.kept == limit
	if more {
		s.after = b.last
	} else {
		// New rows can appear among the deleted ones: SQLite uses their ids again,
		// and on PostgreSQL a row can commit late.
		s.after = s.lastKept
	}
	return b.deleted, more, nil
}

// Run sweeps until ctx ends, and calls report after each step.
func (s *Sweep) Run(ctx context.Context, d db.DB, report func(deleted int64, err error)) {
	pause := min(max(s.age/60, time.Second), 10*time.Second).Truncate(time.Second)
	for ctx.Err() == nil {
		revisitAfter := min(time.Duration(s.kept)*revisitEach, revisitLimit)
		if time.Since(s.started) >= revisitAfter {
			s.after = 0
			s.lastKept = 0
			s.kept = 0
			s.started = time.Now()
		}
		firstBatch := s.catchUp(ctx, d, report)
		rest := min(restPerFirstBatch*firstBatch, maxRest).Truncate(time.Second)
		host.Rest(ctx, max(pause, rest))
	}
}

// catchUp takes steps until there is nothing more to delete for now. It returns how
// long the first batch took.
func (s *Sweep) catchUp(ctx context.Context, d db.DB, report func(deleted int64, err error)) time.Duration {
	var firstBatch time.Duration
	limit := int64(minBatch)
	for step := 0; ctx.Err() == nil; step++ {
		writesBefore := d.Stats().Writes
		deleted, more, err := s.Step(d, limit)
		report(deleted, err)
		if step == 0 {
			firstBatch = s.took
		}
		if !more {
			break
		}
		writes := int64(d.Stats().Writes - writesBefore)
		limit = min(minBatch+writes, maxBatch)
	}
	return firstBatch
}

// isOld says whether what happened at some time has reached an age.
func isOld(at, now db.Time, age time.Duration) bool {
	return at.Add(age) <= now
}

// endsSweep says whether a row that was made at some time shows that all later rows
// are too young. A row from the future, left by a clock that was set back, does not.
func endsSweep(at, now db.Time, age time.Duration) bool {
	fromTheFuture := at > now.Add(time.Minute)
	return !isOld(at, now, age) && !fromTheFuture
}
