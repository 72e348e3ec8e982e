package postgres

import (
	"cmp"
	"errors"
	"iter"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
	"orderd/internal/host"
)

// tx holds statements back until a result is needed, and sends them together.
//
// In a group it can only hold them. A write that needs a result, or a lock for
// itself, then fails with errAlone.
type tx struct {
	session session
	ids     *db.IDs
	now     db.Moment
	grouped bool
	notify  *bool // shared by the writes of a group
	held    []*statement
	err     error
}

var errAlone = errors.New("this must be run by itself")

func (t *tx) run(fn write) error { return host.Recover(func() error { return fn(t) }) }

func (t *tx) Now() db.Moment { return t.now }
func (t *tx) NewID() string  { return t.ids.Next(t.now.Steady) }

func (t *tx) hold(statements ...*statement) error {
	t.held = append(t.held, statements...)
	return t.err
}

// flush sends what is held, and then more. The first verdict or error sticks.
func (t *tx) flush(more ...*statement) error {
	if t.grouped {
		t.err = errAlone
	}
	if t.hold(more...) == nil && len(t.held) > 0 {
		ran, err := t.session.send(t.held...)
		t.err = cmp.Or(firstVerdict(t.held[:ran]), err)
	}
	t.held = nil
	return t.err
}

func firstVerdict(statements []*statement) error {
	for _, st := range statements {
		if st.verdict != nil {
			return st.verdict
		}
	}
	return nil
}

func (t *tx) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) (result error) {
		read := func(rows pgx.Rows) error {
			result = firstOf(rows).Scan(dest...)
			return nil
		}
		if err := t.flush(newStatement(read, query, args...)); err != nil {
			return err
		}
		return result
	})
}

func (t *tx) Query(query string, args ...any) iter.Seq[db.Row] { return rowsOf(t.flush, query, args) }

func (t *tx) Exec(query string, args ...any) error { return t.hold(newStatement(nil, query, args...)) }

func (t *tx) ExecChanged(query string, args ...any) (bool, error) {
	if t.grouped {
		return true, t.hold(newStatement(expectChange, query, args...))
	}
	var changed bool
	read := func(rows pgx.Rows) error {
		changed = changedAny(rows)
		return nil
	}
	err := t.flush(newStatement(read, query, args...))
	return changed, err
}

func changedAny(rows pgx.Rows) bool {
	rows.Close() // the count comes last
	return rows.CommandTag().RowsAffected() > 0
}

// expectChange checks a group's guess that a statement changes a row.
func expectChange(rows pgx.Rows) error {
	if !changedAny(rows) {
		return errAlone
	}
	return nil
}

// expectNoRow checks a group's guess that a query finds nothing.
func expectNoRow(rows pgx.Rows) error {
	if rows.Next() {
		return errAlone
	}
	return nil
}

func (t *tx) Notify() { *t.notify = true }

// A lock is a statement of its own, so that the next one's snapshot is taken
// after the wait. The schema is in its key, since each may hold a deployment.
const (
	lockAlone  = `SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext($1))`
	lockShared = `SELECT pg_advisory_xact_lock_shared(hashtext(current_schema()), hashtext($1))`
)

func (t *tx) Lock(name string) error {
	if t.grouped {
		t.err = errAlone // a lock cannot keep out the others in one transaction
	}
	return t.Exec(lockAlone, name)
}

func (t *tx) LockedExists(lock, query, arg string) (bool, error) {
	takeLock := &statement{guard: true, query: lockShared, args: []any{lock}}
	find := &statement{guard: true, query: query, args: []any{arg}, judge: expectNoRow}
	if t.grouped {
		return false, t.hold(takeLock, find)
	}
	var found bool
	find.judge = func(rows pgx.Rows) error {
		found = rows.Next()
		return nil
	}
	err := t.flush(takeLock, find)
	return found, err
}
