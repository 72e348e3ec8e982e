package retention

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/db"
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
				return batch{kept: n, lastKept: after + n}, nil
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
