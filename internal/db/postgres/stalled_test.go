package postgres

import (
	"errors"
	"testing"

	"orderd/internal/db"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

func TestAServerThatStopsReadingAResultLosesItsLocks(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	url := pgtest.URL(t)
	stalled, healthy := mustOpen(t, url), mustOpen(t, url)
	lock := func(tx db.Tx) error { return tx.Lock("a") }

	var first, second error
	_ = stalled.Write(func(tx db.Tx) error {
		_ = lock(tx)
		for range tx.Query(`SELECT repeat('x', 1000000) FROM generate_series(1, 1000)`) {
			first = healthy.Write(lock)
			second = healthy.Write(lock)
			break
		}
		return nil
	})
	if !errors.Is(first, db.ErrUnavailable) || second != nil {
		t.Errorf("got %v and then %v, want one timeout and then the lock", first, second)
	}
}
