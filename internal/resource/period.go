package resource

import (
	"math"

	"orderd/internal/db"
)

// Period is the times from Since up to, but not including, Until.
type Period struct{ Since, Until db.Time }

// Always is the period that includes every time.
func Always() Period { return Period{Since: math.MinInt64, Until: math.MaxInt64} }

// SeqRange is the values of seq from First up to, but not including, End.
type SeqRange struct{ First, End int64 }

// blockSize is how many objects share a block of the indexes orders_by_time and
// withdrawals_by_time. It must be the number in their definitions and in the query below.
const blockSize = 2048

// SeqRange returns a range that holds every object created in a period, and a few
// others. It is empty if there is none.
//
// Objects are in order of seq, which is not the order of created_at once a clock
// has been set back. So the query goes through the blocks of consecutive objects, and
// asks the index whether each has one in the period (a block range index).
func (k Kind) SeqRange(r db.Reader, p Period) (SeqRange, error) {
	query := `
		WITH RECURSIVE blocks (n) AS (
			SELECT min(seq) / 2048 FROM ` + k.Table + `
			UNION ALL
			SELECT n + 1 FROM blocks WHERE n < (SELECT max(seq) / 2048 FROM ` + k.Table + `)
		)
		SELECT coalesce(min(n), 0), coalesce(max(n) + 1, 0) FROM blocks
		WHERE EXISTS (SELECT 1 FROM ` + k.Table + ` WHERE seq / 2048 = n AND created_at >= $1 AND created_at < $2)`

	// Query, unlike QueryRow, does not share a connection with the look-ups of keys.
	var firstBlock, endBlock int64
	for row := range r.Query(query, p.Since, p.Until) {
		if err := row.Scan(&firstBlock, &endBlock); err != nil {
			return SeqRange{}, err
		}
	}
	return SeqRange{First: firstBlock * blockSize, End: endBlock * blockSize}, nil
}
