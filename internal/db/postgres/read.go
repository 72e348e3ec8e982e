package postgres

import (
	"context"
	"errors"
	"iter"
	"runtime"
	"time"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

const (
	lookUpWorkers = 2
	maxPerTrip    = 256 // look-ups that share a round trip
)

type lookUp struct {
	*statement
	asked time.Time
}

// QueryRow shares a round trip with the other look-ups that are waiting.
func (d *DB) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error {
		st := &statement{query: query, args: args, rows: func(rows pgx.Rows) error { return firstOf(rows).Scan(dest...) }}
		err := d.lookUps.Do(lookUp{st, time.Now()})
		if errors.Is(err, errAlone) {
			_, err = d.read(time.Now(), st)
		}
		if err != nil {
			return err
		}
		return st.verdict
	})
}

func (d *DB) lookUp(first *db.Job[lookUp]) {
	runtime.Gosched() // let the requests that are ready catch up
	batch := d.lookUps.Fill([]*db.Job[lookUp]{first}, maxPerTrip)
	statements := make([]*statement, len(batch))
	for i, j := range batch {
		statements[i] = j.Work.statement
	}
	ran, err := d.read(batch[len(batch)-1].Work.asked, statements...)
	if sqlState(err) != "" && len(batch) > 1 {
		err = errAlone // one has failed, and the rest were not run
	}
	for _, j := range batch[:ran] {
		j.Finish(nil)
	}
	for _, j := range batch[ran:] {
		j.Finish(err)
	}
}

// read runs statements that were asked for at some time, in one round trip.
func (d *DB) read(asked time.Time, statements ...*statement) (ran int, err error) {
	ctx, cancel := context.WithDeadline(context.Background(), asked.Add(deadline))
	defer cancel()
	err = d.borrow(ctx, d.readers, func(s session) (err error) {
		ran, err = d.settings.send(s, statements...)
		return err
	})
	return ran, err
}

// Query implements db.Reader.
func (d *DB) Query(query string, args ...any) iter.Seq[db.Row] {
	return rowsOf(query, args, func(st *statement) error {
		_, err := d.read(time.Now(), st)
		return err
	})
}

// rowsOf yields the rows of the statement that run runs, and then any error.
func rowsOf(query string, args []any, run func(*statement) error) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		wanted := true
		err := run(&statement{query: query, args: args, rows: func(rows pgx.Rows) error {
			for wanted && rows.Next() {
				wanted = yield(rows)
			}
			return nil
		}})
		if err != nil && wanted {
			yield(db.ErrorRow(err))
		}
	}
}

func firstOf(rows pgx.Rows) db.Row {
	if rows.Next() {
		return rows
	}
	return db.ErrorRow(db.ErrNoRows) // an error of the database's comes from send
}
