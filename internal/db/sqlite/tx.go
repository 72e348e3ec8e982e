package sqlite

import (
	"cmp"
	"context"
	"errors"
	"iter"

	"orderd/internal/db"
	"orderd/internal/host"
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
	err := host.Recover(func() error { return fn(t) })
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

func (t *tx) Exec(query string, args ...any) error {
	_, err := t.ExecChanged(query, args...)
	return err
}

func (t *tx) ExecChanged(query string, args ...any) (bool, error) {
	if t.err != nil {
		return false, t.err
	}
	rows, err := t.db.writer.change(context.Background(), query, args...)
	if err != nil {
		t.err = err
		return false, err
	}
	if rows > 0 {
		t.db.changed = true
	}
	return rows > 0, nil
}

// Lock has nobody to keep out, after BEGIN IMMEDIATE. But its caller may change
// what LockedExists has read.
func (t *tx) Lock(string) error {
	clear(t.db.allowed)
	return t.err
}

type question struct{ query, arg string }

func (t *tx) LockedExists(_, query, arg string) (bool, error) {
	q := question{query, arg}
	if t.db.allowed[q] {
		return false, t.err
	}
	err := t.QueryRow(query, arg).Scan()
	if errors.Is(err, db.ErrNoRows) {
		t.db.allowed[q] = true
		return false, nil
	}
	return err == nil, err
}

func (t *tx) Notify() { t.db.notify = true }
