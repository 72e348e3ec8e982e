// Package sweep paces the deletion of expired keys.
package sweep

import (
	"context"
	"time"
)

const (
	interval = time.Second

	// batch is small, so that the requests that share its commit hardly notice,
	// yet large enough to outrun them.
	batch = 128
)

// Run calls step until ctx ends: again at once after a full batch, otherwise
// after a pause.
func Run(ctx context.Context, step func(limit int) (swept int64)) {
	for ctx.Err() == nil {
		if step(batch) == batch {
			continue
		}
		select {
		case <-ctx.Done():
		case <-time.After(interval):
		}
	}
}
