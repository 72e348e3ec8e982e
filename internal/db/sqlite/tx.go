package sqlite

import (
	"context"
	"fmt"
	"runtime/debug"

	"orderd/internal/db"
)

// tx is one caller's part of a transaction.
//
// A failed statement may have rolled the whole transaction back, and SQLite
// would then commit later statements one by one. So the first error sticks.
type tx struct {
	conn *conn
	now  db.Time
	err  error
}

// run lends t to fn, and turns a panic into an error.
func (t *tx) run(fn func(db.Tx) error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	if err := fn(t); t.err == nil {
		return err
	}
	return t.err
}

func (t *tx) Now() db.Time { return t.now }

func (t *tx) Query(query string, args ...any) db.Rows {
	return func(more func() bool, dest ...any) error {
		if t.err == nil {
			t.err = t.conn.Query(query, args...)(more, dest...)
		}
		return t.err
	}
}

func (t *tx) Exec(query string, args ...any) error {
	_, err := t.Change(query, args...)
	return err
}

func (t *tx) MustChange(orElse error, query string, args ...any) error {
	if changed, err := t.Change(query, args...); err == nil && changed == 0 {
		t.err = orElse
	}
	return t.err
}

func (t *tx) Change(query string, args ...any) (changed int64, _ error) {
	if t.err == nil {
		changed, t.err = t.conn.change(context.Background(), query, args...)
	}
	return changed, t.err
}

// BEGIN IMMEDIATE has locked everything already.
func (*tx) Lock(string)  {}
func (*tx) Share(string) {}
