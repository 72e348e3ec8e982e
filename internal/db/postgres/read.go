package postgres

import (
	"cmp"
	"errors"
	"iter"
	"runtime"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

const (
	lookUpWorkers = 2
	maxPerTrip    = 256 // look-ups that share a round trip
)

// QueryRow shares a round trip with the other look-ups that are waiting.
func (d *DB) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error {
		st := newStatement(scan(dest...), query, args...)
		err := d.lookUps.Do(st)
		if errors.Is(err, errAlone) {
			err = d.read(st)
		}
		return cmp.Or(err, st.verdict)
	})
}

func (d *DB) lookUp(first *db.Job[*statement]) {
	runtime.Gosched() // lets the requests that are ready join, which saves round trips
	jobs := d.lookUps.Fill([]*db.Job[*statement]{first}, maxPerTrip)
	statements := make([]*statement, len(jobs))
	for i, j := range jobs {
		statements[i] = j.Work
	}
	err := d.read(statements...)
	if len(jobs) > 1 && err != nil && (sqlState(err) != "" || !errors.Is(err, db.ErrUnavailable)) {
		err = errAlone // one has failed, and must not fail the others
	}
	for _, j := range jobs {
		j.Finish(err)
	}
}

func (d *DB) read(statements ...*statement) error {
	return d.borrow(d.readers, func(s session) error { return s.start(statements...) })
}

// Query implements db.Reader.
func (d *DB) Query(query string, args ...any) iter.Seq[db.Row] { return rowsOf(d.read, query, args) }

// rowsOf yields the rows of a query that send sends, and then any error.
func rowsOf(send func(...*statement) error, query string, args []any) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		wanted := true
		err := send(newStatement(func(rows pgx.Rows) error {
			for wanted && rows.Next() {
				wanted = yield(rows)
			}
			return nil
		}, query, args...))
		if err != nil && wanted {
			yield(db.ErrorRow(err))
		}
	}
}

func scan(dest ...any) func(pgx.Rows) error {
	return func(rows pgx.Rows) error { return firstOf(rows).Scan(dest...) }
}

func firstOf(rows pgx.Rows) db.Row {
	if rows.Next() {
		return rows
	}
	return db.ErrorRow(db.ErrNoRows) // an error of the database's comes from send
}
