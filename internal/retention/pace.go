package retention

import (
	"context"
	"time"

	"orderd/internal/db"
)

const (
	interval = time.Second

	// A batch is lead rows more than there were writes during the last one. So
	// it is small beside the requests that share its commit, yet outruns them.
	lead     = 64
	maxBatch = 4096
)

// Pace calls step until ctx ends: again at once while it has more to delete,
// otherwise after a pause.
func Pace(ctx context.Context, stats func() db.Stats, step func(limit int64) (more bool)) {
	for limit := int64(lead); ctx.Err() == nil; {
		before := stats().Writes
		if step(limit) {
			limit = min(lead+int64(stats().Writes-before), maxBatch)
			continue
		}
		limit = lead
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}
