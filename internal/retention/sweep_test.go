package retention

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/db"
	"orderd/internal/resource"
	"orderd/internal/testutil/pgtest"
)

// noDB runs writes that need no transaction.
type noDB struct{ db.DB }

func (noDB) Write(fn func(db.Tx) error) error { return fn(nil) }
func (noDB) Stats() db.Stats                  { return db.Stats{} }

func TestWhatWasKeptIsLookedAtAgainWithinAnHourAndSoonerIfItIsLittle(t *testing.T) {
	for rows, want := range map[int64]time.Duration{10: time.Second, 12_000: time.Minute, 5_000_000: time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			var passes atomic.Int64
			s := &Sweep{deleteBatch: func(_ db.Tx, after, limit int64) (batch, error) {
				if after == 0 {
					passes.Add(1)
				}
				n := min(limit, rows-after)
				return batch{kept: n, last: after + n, lastKept: after + n}, nil
			}}
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			go s.Run(ctx, noDB{}, func(int64, error) {})
			time.Sleep(want - time.Millisecond)
			early := passes.Load()
			if time.Sleep(2 * time.Millisecond); early != 1 || passes.Load() != 2 {
				t.Errorf("%d rows: %d passes just before %s, and %d just after", rows, early, want, passes.Load())
			}
		})
	}
}

func TestASweepWhoseStartIsSlowRestsLonger(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var passes atomic.Int64
		s := &Sweep{deleteBatch: func(db.Tx, int64, int64) (batch, error) {
			passes.Add(1)
			time.Sleep(time.Second)
			return batch{}, nil
		}}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go s.Run(ctx, noDB{}, func(int64, error) {})
		time.Sleep(590 * time.Second) // in the middle of a rest
		if got := passes.Load(); got != 12 {
			t.Errorf("%d passes of a second each in 590 seconds, want 12", got)
		}
	})
}

func TestASweepThatWasSuspendedInABatchSoonGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var passes atomic.Int64
		s := &Sweep{deleteBatch: func(db.Tx, int64, int64) (batch, error) {
			if passes.Add(1) == 1 {
				time.Sleep(time.Hour)
			}
			return batch{}, nil
		}}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go s.Run(ctx, noDB{}, func(int64, error) {})
		time.Sleep(time.Hour + 5*time.Minute)
		if passes.Load() < 2 {
			t.Error("five minutes after its batch, the sweep still rests")
		}
	})
}

// indexReads is a PostgreSQL that counts the entries that writes read from a table's indexes.
type indexReads struct {
	db.DB
	table string
	count int64
}

func (d *indexReads) Write(fn func(db.Tx) error) error {
	const soFar = `SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid))::bigint FROM pg_index WHERE indrelid = $1::text::regclass`
	return d.DB.Write(func(tx db.Tx) error {
		var before, after int64
		err := errors.Join(tx.QueryRow(soFar, d.table).Scan(&before), fn(tx), tx.QueryRow(soFar, d.table).Scan(&after))
		d.count += after - before
		return err
	})
}

func TestWithASnapshotOpenASweepReadsEachRowOnlyAFewTimes(t *testing.T) {
	t.Parallel()
	const rows = 300
	url := pgtest.URL(t)
	b := newBox(t, url)
	b.policy.RetainOpen = day
	b.addDestination("hq", "start")
	b.must(b.db.Write(func(tx db.Tx) error {
		for range rows {
			w := &withdrawal{Head: resource.NewHead(tx, alice)}
			if _, err := resource.Publish(tx, "withdrawal.created", w); err != nil {
				return err
			}
			if err := w.insert(tx); err != nil {
				return err
			}
		}
		return tx.Exec(`INSERT INTO request_replays SELECT n, 1, n, '', '', '', 0, '', '', 0, 0 FROM generate_series(1, $1::int) n`, rows)
	}))
	b.deliver("hq", "")
	b.advance(2 * day)
	pgtest.Exec(t, pgtest.Connect(t, url), `BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1`)

	sweeps := append(b.policy.sweeps(), Keys(day))
	for i, table := range []string{"events", "withdrawals", "request_replays"} {
		d := &indexReads{DB: b.db, table: table}
		var total int64
		for more := true; more; {
			deleted, goesOn, err := sweeps[i].Step(d, 10)
			b.must(err)
			total += deleted
			more = goesOn
		}
		if total != rows || d.count < rows || d.count > 5*rows {
			t.Errorf("%s: %d of %d rows were deleted, by reading %d index entries", table, total, rows, d.count)
		}
	}
}
