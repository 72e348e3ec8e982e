package sqlite

import (
	"fmt"
	"iter"
	"runtime"
	"time"

	"orderd/internal/db"
)

// A look-up is a call of QueryRow, and a list is a call of Query. Each kind has its
// own connections, so that a long list never holds up the look-up of a key.
const (
	numLookupConns = 2
	numListConns   = 2

	maxLookupsPerSnapshot = 64
	listConnTimeout       = 5 * time.Second
)

type lookup struct {
	query string
	args  []any
	dest  []any
}

// QueryRow implements db.Reader.
func (d *DB) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error {
		return d.lookups.Do(lookup{query: query, args: args, dest: dest})
	})
}

// runLookups is a worker of the look-up queue. The waiting look-ups share one read
// transaction, since beginning one costs more than finding a key. It begins after
// the last of them was asked for, so each sees all that was committed before its call.
func (d *DB) runLookups(c *conn, first *db.Job[lookup]) {
	runtime.Gosched() // lets the requests that are ready to run reach the queue
	jobs := d.lookups.Fill([]*db.Job[lookup]{first}, maxLookupsPerSnapshot)
	if len(jobs) > 1 {
		// These errors do not matter: without a transaction, each query has its own.
		_ = c.exec("BEGIN")
		defer func() { _ = c.exec("ROLLBACK") }()
	}
	for _, job := range jobs {
		err := c.QueryRow(job.Work.query, job.Work.args...).Scan(job.Work.dest...)
		job.Finish(err)
	}
}

// Query implements db.Reader.
func (d *DB) Query(query string, args ...any) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		c, err := d.takeListConn()
		if err != nil {
			yield(db.ErrorRow(err))
			return
		}
		defer func() { d.listConns <- c }()
		for row := range c.Query(query, args...) {
			if !yield(row) {
				return
			}
		}
	}
}

func (d *DB) takeListConn() (*conn, error) {
	select {
	case c, open := <-d.listConns:
		if !open {
			return nil, fmt.Errorf("%w: closed", db.ErrUnavailable)
		}
		return c, nil
	case <-time.After(listConnTimeout):
		return nil, fmt.Errorf("%w: no connection is free for a list", db.ErrUnavailable)
	}
}
