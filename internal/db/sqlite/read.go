package sqlite

import (
	"runtime"

	"orderd/internal/db"
)

const (
	readConns      = 2  // so that one long query does not hold up all others
	maxPerSnapshot = 32 // queries that share a read transaction
)

// Query runs on a read connection, so it is answered while writes are blocked.
func (d *DB) Query(query string, args ...any) db.Rows {
	return func(more func() bool, dest ...any) error {
		return d.submit(d.reads, func(tx db.Tx) error { return tx.Query(query, args...)(more, dest...) })
	}
}

// readLoop lets waiting queries share a transaction, since beginning one costs
// more than looking up a key. It begins after the last of them was asked, so
// each sees all that was committed before.
func (d *DB) readLoop(c *conn) {
	for first := range d.reads {
		runtime.Gosched() // let the requests that are ready catch up
		batch := []*job{first}
		for len(batch) < maxPerSnapshot {
			j := next(d.reads)
			if j == nil {
				break
			}
			batch = append(batch, j)
		}
		// Should BEGIN fail, each query is a transaction of its own.
		shared := len(batch) > 1 && c.exec("BEGIN") == nil
		for _, j := range batch {
			j.finish((&tx{conn: c}).run(j.fn))
		}
		if shared {
			_ = c.exec("ROLLBACK") // fails only if an error has ended it already
		}
	}
}
