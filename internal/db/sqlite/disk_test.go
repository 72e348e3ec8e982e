package sqlite

import (
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
	"orderd/internal/testutil/apitest"
)

func TestClientsLeaveRoomOnASmallDiskAndGetBackWhatIsFreed(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	const size = 16 << 20
	for _, writeBytes := range []int{20_000, 200_000} {
		path, opt := filepath.Join(t.TempDir(), "test.db"), options()
		opt.Room = func(string) (int64, int64, error) {
			free := size - fileguard.Size(path) - fileguard.Size(path+"-wal") - fileguard.Size(path+"-shm")
			if free < 0 {
				t.Errorf("the files are %d bytes too large for the disk", -free)
			}
			return free, size, nil
		}
		d := mustOpen(t, path, opt)
		order := func(tx db.Tx) error {
			return tx.Exec(`INSERT INTO health_probe VALUES (NULL, randomblob($1))`, writeBytes)
		}
		for range 2 {
			d.writes.Timeout = 0 // so that a slow machine refuses none for waiting
			var taken atomic.Int64
			var clients sync.WaitGroup
			for range 200 {
				clients.Go(func() {
					err := d.Batch(1, 0, order)
					for ; err == nil; err = d.Batch(1, 0, order) {
						taken.Add(int64(writeBytes))
					}
					if !errors.Is(err, db.ErrDiskFull) {
						t.Error(err)
					}
				})
			}
			clients.Wait()
			if taken.Load() < size/2 {
				t.Errorf("only %d bytes were taken", taken.Load())
			}
			must(t, d.Close())
			d = mustOpen(t, path, opt)
			for d.Batch(1, 0, order) == nil { //nolint:revive // a WAL that was over its limit has left a little
			}
			if err := d.Health(); !errors.Is(err, db.ErrDiskFull) || *d.Stats().Room != 0 {
				t.Errorf("health is %v, with room for %d bytes", err, *d.Stats().Room)
			}
			must(t, d.Write(func(tx db.Tx) error { return tx.Exec(`DELETE FROM health_probe`) }))
			must(t, d.Health())
		}
	}
}
