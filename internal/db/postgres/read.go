package postgres

import (
	"errors"
	"iter"
	"runtime"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

const (
	lookupWorkers         = 2
	maxLookupsPerPipeline = 256
)

// QueryRow shares a round trip with the other calls that are waiting.
func (d *DB) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error {
		st := newStatement(query, args...).scanInto(dest...)
		err := d.lookups.Do(st)
		if errors.Is(err, errRunSolo) {
			err = d.sendLookups(st)
		}
		if err != nil {
			return err
		}
		return st.readErr
	})
}

// runLookups is a worker of d.lookups. It sends all that wait in one pipeline.
func (d *DB) runLookups(first *db.Job[*statement]) {
	runtime.Gosched() // lets the requests that are ready to run join, which saves round trips
	jobs := d.lookups.Fill([]*db.Job[*statement]{first}, maxLookupsPerPipeline)
	statements := make([]*statement, len(jobs))
	for i, job := range jobs {
		statements[i] = job.Work
	}

	err := d.sendLookups(statements...)
	unreachable := errors.Is(err, db.ErrUnavailable) && sqlState(err) == ""
	if err != nil && !unreachable && len(jobs) > 1 {
		err = errRunSolo // one statement has failed, and must not fail the others
	}
	for _, job := range jobs {
		job.Finish(err)
	}
}

// sendLookups runs statements in one round trip, which also reads the offset that Wall needs.
func (d *DB) sendLookups(statements ...*statement) error {
	var offset int64
	readOffset := newStatement(`SELECT ` + clockOffsetSQL).scanInto(&offset)
	err := d.sendReads(append(statements, readOffset)...)
	if err != nil {
		return err
	}
	d.clockOffset.Store(offset)
	return nil
}

// sendReads runs statements in one round trip, on a connection for reading.
func (d *DB) sendReads(statements ...*statement) error {
	return d.withSession(d.readers, func(s session) error {
		return s.sendFirst(statements...)
	})
}

// Query implements db.Reader.
func (d *DB) Query(query string, args ...any) iter.Seq[db.Row] {
	return streamRows(d.sendReads, query, args)
}

// streamRows runs a query by calling send, and yields its rows as they arrive. If
// the query fails, the last row holds the error.
func streamRows(send func(...*statement) error, query string, args []any) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		wantsMore := true
		st := newStatement(query, args...)
		st.read = func(rows pgx.Rows) error {
			for wantsMore && rows.Next() {
				wantsMore = yield(rows)
			}
			return nil
		}
		err := send(st)
		if err != nil && wantsMore {
			yield(db.ErrorRow(err))
		}
	}
}
