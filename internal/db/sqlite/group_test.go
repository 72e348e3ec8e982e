package sqlite

import (
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"orderd/internal/db"
)

// In a synctest bubble SQL takes no time, so a write takes exactly as long as it sleeps.
func TestAGroupEndsAtItsLimitOfWritesBytesOrTime(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name       string
		writes     int
		size       int
		writeTime  time.Duration
		commitTime time.Duration
		want       []int // the sizes of the groups
	}{
		{name: "no time passes", writes: 600, want: []int{256, 256, 88}},
		{name: "large writes", writes: 20, size: 64 << 10, want: []int{8, 8, 4}},
		{name: "a fast disk", writes: 70, writeTime: time.Millisecond, commitTime: time.Millisecond, want: []int{32, 32, 6}},
		{name: "a slow disk", writes: 150, writeTime: time.Millisecond, commitTime: 100 * time.Millisecond, want: []int{101, 49}},
	} {
		synctest.Test(t, func(t *testing.T) {
			d := mustOpen(t, filepath.Join(t.TempDir(), "test.db"), options())
			d.commitTime = c.commitTime // and no write changes a row, so it stays
			got := make([]int, c.writes)
			allQueued := make(chan struct{})
			var writers sync.WaitGroup
			for range c.writes {
				writers.Go(func() {
					err := d.Batch(1, c.size, func(db.Tx) error {
						<-allQueued
						time.Sleep(c.writeTime)
						got[d.commits.Load()]++
						return nil
					})
					if err != nil {
						t.Error(err)
					}
				})
			}
			synctest.Wait()
			close(allQueued)
			writers.Wait()
			if got = got[:d.commits.Load()]; !slices.Equal(got, c.want) {
				t.Errorf("%s: groups of %v, want %v", c.name, got, c.want)
			}
		})
	}
}
