package sweep

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestItPausesOnlyWhenItHasCaughtUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		backlog, start := 2*batch+1, time.Now()
		var steps []time.Duration
		Run(ctx, func(limit int) int64 {
			if steps = append(steps, time.Since(start)); len(steps) == 4 {
				stop()
			}
			swept := min(limit, backlog)
			backlog -= swept
			return int64(swept)
		})
		if want := []time.Duration{0, 0, 0, interval}; !slices.Equal(steps, want) {
			t.Errorf("swept at %v, want %v", steps, want)
		}
	})
}
