package postgres

import (
	"iter"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
	"orderd/internal/host"
)

const noLockTimeout = "0"

// runSolo is a worker of d.solo. It gives one write a transaction to itself.
func (d *DB) runSolo(job *db.Job[write]) {
	err := d.transact(noLockTimeout, func(t *transaction) error {
		tx := &soloTx{transaction: t}
		writeErr := host.Recover(func() error { return job.Work(tx) })
		// A statement's error comes first, since the write's own may follow from it.
		if err := tx.flush(); err != nil {
			return err
		}
		return writeErr
	})
	job.Finish(err)
}

// soloTx is the db.Tx of a write that has the transaction to itself. To save round
// trips, it holds statements back until a result is needed.
type soloTx struct {
	*transaction
	pending []*statement
	err     error // of the first statement that failed; nothing is sent after it
}

// flush sends the pending statements and then these, in one pipeline.
func (tx *soloTx) flush(statements ...*statement) error {
	tx.pending = append(tx.pending, statements...)
	if tx.err == nil && len(tx.pending) > 0 {
		_, tx.err = tx.session.send(tx.pending...)
	}
	tx.pending = nil
	return tx.err
}

func (tx *soloTx) Exec(query string, args ...any) error {
	tx.pending = append(tx.pending, newStatement(query, args...))
	return tx.err
}

func (tx *soloTx) ExecChanged(query string, args ...any) (bool, error) {
	var changed bool
	st := newStatement(query, args...)
	st.read = func(rows pgx.Rows) error {
		changed = changedAnyRow(rows)
		return nil
	}
	err := tx.flush(st)
	return changed, err
}

func (tx *soloTx) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error {
		st := newStatement(query, args...).scanInto(dest...)
		if err := tx.flush(st); err != nil {
			return err
		}
		return st.readErr
	})
}

func (tx *soloTx) Query(query string, args ...any) iter.Seq[db.Row] {
	return streamRows(tx.flush, query, args)
}

func (tx *soloTx) Lock(name string) error {
	return tx.Exec(lockExclusiveSQL, name)
}

func (tx *soloTx) LockedExists(lock, query, arg string) (bool, error) {
	var found bool
	find := newStatement(query, arg)
	find.read = func(rows pgx.Rows) error {
		found = rows.Next()
		return nil
	}
	err := tx.flush(newStatement(lockSharedSQL, lock), find)
	return found, err
}

func changedAnyRow(rows pgx.Rows) bool {
	rows.Close() // the count arrives after the rows
	return rows.CommandTag().RowsAffected() > 0
}
