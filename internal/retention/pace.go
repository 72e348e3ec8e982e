package retention

import (
	"context"
	"time"
)

const (
	interval = time.Second

	// A batch is lead keys more than there were writes during the last one. So
	// it is small beside the requests that share its commit, yet outruns them.
	lead     = 64
	maxBatch = 4096
)

// Pace calls step until ctx ends: again at once after a full batch, otherwise
// after a pause. writes is a running count of the database's writes.
func Pace(ctx context.Context, writes func() int64, step func(limit int64) (swept int64)) {
	for limit := int64(lead); ctx.Err() == nil; {
		before := writes()
		if step(limit) == limit {
			limit = min(lead+writes()-before, maxBatch)
			continue
		}
		limit = lead
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}
