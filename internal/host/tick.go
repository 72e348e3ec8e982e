package host

import (
	"context"
	"time"
)

// Tick fires at the next multiple of period. Jobs that wait by it wake together,
// which costs an idle computer less than waking for each.
func Tick(period time.Duration) <-chan time.Time {
	sinceLast := time.Duration(time.Now().UnixNano()) % period
	if sinceLast < 0 { // the clock is before 1970
		sinceLast += period
	}
	return time.After(period - sinceLast)
}

// Rest waits for the next Tick, or until ctx ends.
func Rest(ctx context.Context, period time.Duration) {
	select {
	case <-ctx.Done():
	case <-Tick(period):
	}
}
