package postgres

import (
	"iter"
	"slices"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

// groupTx is the db.Tx of one write in a group. It sends nothing. It records the
// write's statements, and answers with the usual outcome: ExecChanged has changed a
// row, and LockedExists has found none. Each such guess is checked when the result
// arrives. A write that needs more than a guess has to run solo.
type groupTx struct {
	*transaction
	statements []*statement
	needsSolo  bool
}

// failed says whether the write has to leave the group.
func (tx *groupTx) failed() bool {
	return tx.needsSolo || anyFailed(tx.statements)
}

func anyFailed(statements []*statement) bool {
	return slices.ContainsFunc(statements, func(st *statement) bool { return st.readErr != nil })
}

func (tx *groupTx) Exec(query string, args ...any) error {
	tx.statements = append(tx.statements, newStatement(query, args...))
	return nil
}

func (tx *groupTx) ExecChanged(query string, args ...any) (bool, error) {
	st := newStatement(query, args...)
	st.read = expectChange
	tx.statements = append(tx.statements, st)
	return true, nil
}

func (tx *groupTx) LockedExists(lock, query, arg string) (bool, error) {
	takeLock := &statement{sql: lockSharedSQL, args: []any{lock}, oncePerGroup: true}
	find := &statement{sql: query, args: []any{arg}, oncePerGroup: true, read: expectNoRow}
	tx.statements = append(tx.statements, takeLock, find)
	return false, nil
}

func (tx *groupTx) QueryRow(string, ...any) db.Row {
	tx.needsSolo = true
	return db.ErrorRow(errRunSolo)
}

func (tx *groupTx) Query(string, ...any) iter.Seq[db.Row] {
	tx.needsSolo = true
	return slices.Values([]db.Row{db.ErrorRow(errRunSolo)})
}

// Lock needs a transaction of its own, because a lock does not keep out the other
// writes of the transaction that holds it.
func (tx *groupTx) Lock(string) error {
	tx.needsSolo = true
	return errRunSolo
}

func expectChange(rows pgx.Rows) error {
	if !changedAnyRow(rows) {
		return errWrongGuess
	}
	return nil
}

func expectNoRow(rows pgx.Rows) error {
	if rows.Next() {
		return errWrongGuess
	}
	return nil
}
