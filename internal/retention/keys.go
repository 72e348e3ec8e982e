package retention

import (
	"time"

	"orderd/internal/db"
)

// Keys is the sweep of expired idempotency keys. It only frees space: an expired
// key counts as unused whether or not it has been deleted.
func Keys(ttl time.Duration) *Sweep {
	return &Sweep{
		age: ttl,
		deleteBatch: func(tx db.Tx, after, limit int64) (batch, error) {
			return deleteKeys(tx, ttl, after, limit)
		},
	}
}

func deleteKeys(tx db.Tx, ttl time.Duration, after, limit int64) (batch, error) {
	// Without the lock, two servers could deadlock over the same rows.
	if err := tx.Lock("sweep"); err != nil {
		return batch{}, err
	}
	var b batch
	now := tx.Now().Steady
	for row := range tx.Query(`SELECT id, created_at, expires_at FROM request_replays WHERE id > $1 ORDER BY id LIMIT $2`, after, limit) {
		var id int64
		var createdAt, expiresAt db.Time
		if err := row.Scan(&id, &createdAt, &expiresAt); err != nil {
			return batch{}, err
		}
		if expiresAt <= now {
			b.noteDeleted(id)
			continue
		}
		if endsSweep(createdAt, now, ttl) {
			b.caughtUp = true
			break
		}
		// This key was made under a longer ttl, and outlasts the keys after it.
		b.noteKept(id)
	}
	// expires_at is tested again, to spare a key that has been claimed meanwhile.
	err := tx.Exec(`DELETE FROM request_replays WHERE id > $1 AND id <= $2 AND expires_at <= $3`, after, b.last, now)
	return b, err
}
