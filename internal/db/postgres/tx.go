package postgres

import (
	"cmp"
	"errors"
	"iter"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

// tx holds statements back until a result is needed, and sends them together.
//
// In a group it has no session and can only hold them. A write that needs a
// result, or a lock for itself, then fails with errAlone.
type tx struct {
	db      *DB
	now     db.Moment
	session *session
	held    []*statement
	guards  map[guard]*statement // Forbid's statements, which a group sends once
	err     error
}

type guard struct{ query, arg string }

func (t *tx) Now() db.Moment { return t.now }
func (t *tx) NewID() string  { return t.db.ids.Next(t.now.Steady) }

func (t *tx) hold(st *statement) error {
	t.held = append(t.held, st)
	return t.err
}

// flush sends what is held. The first verdict or error sticks.
func (t *tx) flush() error {
	if t.session == nil {
		t.err = errAlone
	}
	if t.err == nil && len(t.held) > 0 {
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
		_ = t.Check(func(row db.Row) error { result = row.Scan(dest...); return nil }, query, args...)
		return cmp.Or(t.flush(), result)
	})
}

func (t *tx) Query(query string, args ...any) iter.Seq[db.Row] {
	return rowsOf(query, args, func(st *statement) error {
		_ = t.hold(st)
		return t.flush()
	})
}

func (t *tx) Exec(query string, args ...any) error {
	return t.hold(&statement{query: query, args: args})
}

func (t *tx) MustChange(orElse error, query string, args ...any) error {
	return t.hold(&statement{query: query, args: args, changed: func(count int64) error {
		if count == 0 {
			return orElse
		}
		return nil
	}})
}

func (t *tx) Check(judge func(db.Row) error, query string, args ...any) error {
	return t.hold(&statement{query: query, args: args, rows: func(rows pgx.Rows) error {
		return db.Safely(func(db.Tx) error { return judge(firstOf(rows)) }, t)
	}})
}

func (t *tx) Change(query string, args ...any) (changed int64, _ error) {
	_ = t.hold(&statement{query: query, args: args, changed: func(count int64) error { changed = count; return nil }})
	err := t.flush()
	return changed, err
}

// A lock is a statement of its own, so that the next one's snapshot is taken
// after the wait. The schema is in its key, since each may hold a deployment.
const (
	lockAlone  = `SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext($1))`
	lockShared = `SELECT pg_advisory_xact_lock_shared(hashtext(current_schema()), hashtext($1))`
)

func (t *tx) Lock(name string) {
	if t.session == nil {
		t.err = errAlone // a lock cannot keep out the others in one transaction
	}
	_ = t.Exec(lockAlone, name)
}

func (t *tx) Forbid(refusal error, lock, query, arg string) error {
	t.holdOnce(guard{lockShared, lock}, nil)
	t.holdOnce(guard{query, arg}, func(rows pgx.Rows) error {
		if rows.Next() {
			return refusal
		}
		return nil
	})
	return t.err
}

func (t *tx) holdOnce(g guard, rows func(pgx.Rows) error) {
	st := t.guards[g]
	if st == nil {
		st = &statement{query: g.query, args: []any{g.arg}, rows: rows}
		if t.guards != nil {
			t.guards[g] = st
		}
	}
	_ = t.hold(st)
}

var errAlone = errors.New("this must be run by itself")
