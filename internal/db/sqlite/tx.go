package sqlite

import (
	"context"
	"errors"
	"iter"

	"orderd/internal/db"
	"orderd/internal/host"
)

// tx implements db.Tx. It is one write's view of the transaction that its group shares.
//
// A failed statement may have made SQLite roll back the whole transaction, and later
// statements would then each commit by themselves. So after the first error tx runs
// no more statements, and returns that error for each.
type tx struct {
	db  *DB
	now db.Moment
	err error // of the first statement that failed
}

func (d *DB) newTx() *tx { return &tx{db: d, now: d.clock.Now()} }

// run calls fn. It fails if any statement has failed, even one whose error fn ignored.
func (t *tx) run(fn func(db.Tx) error) error {
	err := host.Recover(func() error { return fn(t) })
	if t.err != nil {
		return t.err
	}
	return err
}

func (t *tx) Now() db.Moment { return t.now }

func (t *tx) NewID() string { return t.db.ids.Next(t.now.Steady) }

func (t *tx) Notify() { t.db.current.notify = true }

func (t *tx) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error {
		if t.err != nil {
			return t.err
		}
		err := t.db.writer.QueryRow(query, args...).Scan(dest...)
		if err != nil && !errors.Is(err, db.ErrNoRows) {
			t.err = err
		}
		return err
	})
}

func (t *tx) Query(query string, args ...any) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		if t.err != nil {
			yield(db.ErrorRow(t.err))
			return
		}
		if err := t.db.writer.eachRow(query, args, yield); err != nil {
			t.err = err
			yield(db.ErrorRow(err))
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
	rows, err := t.db.writer.execContext(context.Background(), query, args...)
	if err != nil {
		t.err = err
		return false, err
	}
	if rows > 0 {
		t.db.current.changed = true
	}
	return rows > 0, nil
}

// Lock has nothing to lock, since BEGIN IMMEDIATE keeps out every other writer. But
// its caller is about to change what LockedExists reads, so it empties that cache.
func (t *tx) Lock(string) error {
	clear(t.db.current.notFound)
	return t.err
}

type existsQuery struct{ query, arg string }

// LockedExists needs no lock either. Every order asks whether the market is closed,
// so "no" is cached for the other writes of the transaction.
func (t *tx) LockedExists(_, query, arg string) (bool, error) {
	if t.err != nil {
		return false, t.err
	}
	key := existsQuery{query: query, arg: arg}
	if t.db.current.notFound[key] {
		return false, nil
	}
	var found bool
	if err := t.QueryRow(`SELECT EXISTS (`+query+`)`, arg).Scan(&found); err != nil {
		return false, err
	}
	if !found {
		t.db.current.notFound[key] = true
	}
	return found, nil
}
