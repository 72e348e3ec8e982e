package sqlite

import (
	"fmt"
	"iter"
	"runtime"
	"time"

	"orderd/internal/db"
)

const (
	// Lists have their own connections, so that they never hold up a look-up.
	lookUpConns    = 2
	listConns      = 2
	listWait       = 5 * time.Second // for one of those
	maxPerSnapshot = 64              // look-ups that share a read transaction
)

type lookUp struct {
	query      string
	args, dest []any
}

// QueryRow implements db.Reader.
func (d *DB) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error { return d.lookUps.Do(lookUp{query, args, dest}) })
}

// lookUp lets waiting queries share a transaction, since beginning one costs
// more than looking up a key. It begins after the last of them was asked, so
// each sees all that was committed before.
func (d *DB) lookUp(c *conn, first *db.Job[lookUp]) {
	runtime.Gosched() // lets the requests that are ready join
	batch := d.lookUps.Fill([]*db.Job[lookUp]{first}, maxPerSnapshot)
	// Should BEGIN fail, each query is a transaction of its own.
	shared := len(batch) > 1 && c.exec("BEGIN") == nil
	for _, j := range batch {
		j.Finish(c.scanRow(j.Work.query, j.Work.args, j.Work.dest))
	}
	if shared {
		_ = c.exec("ROLLBACK") // fails only if an error has ended it already
	}
}

// Query implements db.Reader.
func (d *DB) Query(query string, args ...any) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		select {
		case c, open := <-d.listers:
			if open {
				defer func() { d.listers <- c }()
				c.Query(query, args...)(yield)
				return
			}
		case <-time.After(listWait):
		}
		yield(db.ErrorRow(fmt.Errorf("%w: no connection is free for a list", db.ErrUnavailable)))
	}
}
