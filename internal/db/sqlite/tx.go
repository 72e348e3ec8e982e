package sqlite

import (
	"cmp"
	"context"
	"errors"
	"iter"

	"orderd/internal/db"
	"orderd/internal/problem"
)

// tx is one caller's part of a transaction.
//
// A failed statement may have rolled the whole transaction back, and SQLite
// would then commit later statements one by one. So the first error sticks.
type tx struct {
	db  *DB
	now db.Moment
	err error
}

func (d *DB) newTx() *tx { return &tx{db: d, now: d.clock.Now()} }

func (t *tx) run(fn func(db.Tx) error) error {
	err := problem.Recover(func() error { return fn(t) })
	return cmp.Or(t.err, err)
}

func (t *tx) Now() db.Moment { return t.now }
func (t *tx) NewID() string  { return t.db.ids.Next(t.now.Steady) }

func (t *tx) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error {
		if t.err != nil {
			return t.err
		}
		err := t.db.writer.scanRow(query, args, dest)
		if !errors.Is(err, db.ErrNoRows) {
			t.err = err
		}
		return err
	})
}

func (t *tx) Query(query string, args ...any) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		if t.err == nil {
			t.err = t.db.writer.each(query, args, yield)
		}
		if t.err != nil {
			yield(db.ErrorRow(t.err))
		}
	}
}

func (t *tx) Exec(query string, args ...any) error { return t.MustChange(nil, query, args...) }

func (t *tx) MustChange(orElse error, query string, args ...any) error {
	if t.err == nil {
		changed, err := t.db.writer.change(context.Background(), query, args...)
		if t.err = err; changed == 0 {
			t.err = cmp.Or(err, orElse)
		}
		t.db.changed = t.db.changed || changed > 0
	}
	return t.err
}

func (t *tx) Check(judge func(db.Row) error, query string, args ...any) error {
	verdict := judge(t.QueryRow(query, args...))
	t.err = cmp.Or(t.err, verdict)
	return t.err
}

// Lock has nobody to keep out, after BEGIN IMMEDIATE. But its caller may change
// what Forbid has read.
func (t *tx) Lock(string) { clear(t.db.allowed) }

type question struct{ query, arg string }

func (t *tx) Forbid(refusal error, _, query, arg string) error {
	if q := (question{query, arg}); !t.db.allowed[q] {
		if err := t.QueryRow(query, arg).Scan(); err == nil {
			t.err = refusal
		}
		t.db.allowed[q] = t.err == nil
	}
	return t.err
}
