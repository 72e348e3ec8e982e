package retention

import (
	"time"

	"orderd/internal/db"
)

// Keys deletes expired keys. It only frees space: no rule needs it.
func Keys(ttl time.Duration) *Sweep {
	return &Sweep{age: ttl, look: func(tx db.Tx, after place, limit int64) (b batch, _ error) {
		if err := tx.Lock("sweep"); err != nil { // or two servers could deadlock over the same rows
			return b, err
		}
		now, last := tx.Now().Steady, after.number
		for row := range tx.Query(`SELECT id, created_at, expires_at FROM request_replays WHERE id > $1 ORDER BY id LIMIT $2`, after.number, limit) {
			var id int64
			var created, expires db.Time
			if err := row.Scan(&id, &created, &expires); err != nil {
				return b, err
			}
			if expires <= now {
				b.deleted, last = b.deleted+1, id
				continue
			}
			// A key from when the window was longer may outlast those behind it.
			if _, b.tooYoung = young(created, now, ttl); b.tooYoung {
				break
			}
			b.keep(place{number: id})
		}
		// The second test of expires_at spares a key that is claimed meanwhile.
		return b, tx.Exec(`DELETE FROM request_replays WHERE id > $1 AND id <= $2 AND expires_at <= $3`, after.number, last, now)
	}}
}
