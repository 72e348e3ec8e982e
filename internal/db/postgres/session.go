package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

// statement is SQL that is waiting to be sent, and what to do with its result.
type statement struct {
	sql  string
	args []any

	// read is given the rows when they arrive. It is nil if they do not matter.
	read func(pgx.Rows) error
	// readErr is what read returned, such as db.ErrNoRows. PostgreSQL knows nothing
	// of it, so the rest of the pipeline still runs. A group also puts PostgreSQL's
	// own error here, to mark the statement at fault.
	readErr error

	// oncePerGroup marks a statement with one string argument, whose result is the
	// same for all the writes of a group.
	oncePerGroup bool
}

func newStatement(sql string, args ...any) *statement {
	plain := make([]any, len(args))
	for i, arg := range args {
		plain[i] = db.Plain(arg)
	}
	return &statement{sql: sql, args: plain}
}

// scanInto makes st scan its first row into dest, and returns st.
func (st *statement) scanInto(dest ...any) *statement {
	st.read = func(rows pgx.Rows) error {
		if !rows.Next() {
			return db.ErrNoRows // if the statement failed, send reports that as well
		}
		return rows.Scan(dest...)
	}
	return st
}

// receive takes st's result off the pipeline. It returns PostgreSQL's error.
func (st *statement) receive(results pgx.BatchResults) error {
	if st.read == nil {
		_, err := results.Exec()
		return err
	}
	rows, err := results.Query()
	if err != nil {
		return err
	}
	st.readErr = st.read(rows)
	rows.Close()
	return rows.Err()
}

// session is a connection, and the deadline for using it.
type session struct {
	ctx  context.Context
	conn *pgx.Conn
}

// send runs statements as a pipeline, in one round trip. PostgreSQL stops at the
// first that fails, so send also returns how many succeeded.
func (s session) send(statements ...*statement) (int, error) {
	batch := pgx.Batch{QueuedQueries: make([]*pgx.QueuedQuery, 0, len(statements))}
	for _, st := range statements {
		batch.Queue(st.sql, st.args...)
	}
	results := s.conn.SendBatch(s.ctx, &batch)
	defer results.Close() // in case a read panics
	for i, st := range statements {
		if err := st.receive(results); err != nil {
			return i, err
		}
	}
	return len(statements), results.Close()
}

// sendFirst is send for the first statements of a transaction, or for statements
// outside one. Behind a pooler, it puts orderd's settings before them.
func (s session) sendFirst(statements ...*statement) error {
	pipeline := append(s.poolerSettings(), statements...)
	_, err := s.send(pipeline...)
	return err
}

// exec runs SQL without parameters. Unlike a pipeline it is a single message, so
// PostgreSQL either gets all of it or runs none of it.
func (s session) exec(sql string) error {
	return s.conn.PgConn().Exec(s.ctx, sql).Close()
}

func (s session) inTransaction() bool {
	const idle = 'I'
	return s.conn.PgConn().TxStatus() != idle
}
