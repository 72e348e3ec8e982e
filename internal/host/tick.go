package host

import (
	"context"
	"time"
)

// Tick fires at the next multiple of period. Jobs that wait by it wake together,
// which costs an idle computer less than waking for each.
func Tick(period time.Duration) <-chan time.Time {
	return time.After(period - time.Duration(time.Now().UnixNano()%int64(period)+int64(period))%period)
}

// Rest waits for the next Tick, or until ctx ends.
func Rest(ctx context.Context, period time.Duration) {
	select {
	case <-ctx.Done():
	case <-Tick(period):
	}
}
