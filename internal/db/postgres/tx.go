package postgres

import (
	"cmp"
	"errors"
	"iter"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
	"orderd/internal/problem"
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
	held    []*statement
	err     error
}

var errAlone = errors.New("this must be run by itself")

func (t *tx) run(fn write) error { return problem.Recover(func() error { return fn(t) }) }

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
		_ = t.Check(func(row db.Row) error { result = row.Scan(dest...); return nil }, query, args...)
		return cmp.Or(t.flush(), result)
	})
}

func (t *tx) Query(query string, args ...any) iter.Seq[db.Row] { return rowsOf(t.flush, query, args) }

func (t *tx) Exec(query string, args ...any) error { return t.hold(newStatement(nil, query, args...)) }

func (t *tx) MustChange(orElse error, query string, args ...any) error {
	return t.hold(newStatement(func(rows pgx.Rows) error {
		if rows.Close(); rows.CommandTag().RowsAffected() == 0 {
			return orElse
		}
		return nil
	}, query, args...))
}

func (t *tx) Check(judge func(db.Row) error, query string, args ...any) error {
	return t.hold(newStatement(func(rows pgx.Rows) error {
		return problem.Recover(func() error { return judge(firstOf(rows)) })
	}, query, args...))
}

// A lock is a statement of its own, so that the next one's snapshot is taken
// after the wait. The schema is in its key, since each may hold a deployment.
const (
	lockAlone  = `SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext($1))`
	lockShared = `SELECT pg_advisory_xact_lock_shared(hashtext(current_schema()), hashtext($1))`
)

func (t *tx) Lock(name string) {
	if t.grouped {
		t.err = errAlone // a lock cannot keep out the others in one transaction
	}
	_ = t.Exec(lockAlone, name)
}

func (t *tx) Forbid(refusal error, lock, query, arg string) error {
	return t.hold(
		&statement{guard: true, query: lockShared, args: []any{lock}},
		&statement{guard: true, query: query, args: []any{arg}, judge: func(rows pgx.Rows) error {
			if rows.Next() {
				return refusal
			}
			return nil
		}})
}
