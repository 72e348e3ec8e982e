package retention

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/db"
)

func TestItOutrunsWritersAndPausesWhenItHasCaughtUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		var writes uint64
		var steps []string
		backlog, start := int64(2000), time.Now()
		Pace(ctx, func() db.Stats { return db.Stats{Writes: writes} }, func(limit int64) bool {
			if steps = append(steps, fmt.Sprint(limit, "@", time.Since(start))); len(steps) == 4 {
				stop()
			}
			swept := min(limit, backlog)
			backlog, writes = backlog-swept, writes+1000
			return swept == limit
		})
		if got, want := fmt.Sprint(steps), "[64@0s 1064@0s 1064@0s 64@1s]"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}
