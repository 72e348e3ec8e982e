package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"orderd/internal/db"
)

// session is a borrowed connection, and how long it may be used.
type session struct {
	ctx  context.Context
	conn *pgx.Conn
}

// borrow lends use a connection, rolls back what it leaves open, and marks the
// failures that can pass.
func (d *DB) borrow(pool *pgxpool.Pool, use func(session) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	conn, err := pool.Acquire(ctx)
	if err != nil {
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	}
	defer conn.Release()
	s := session{ctx, conn.Conn()}
	err = use(s)
	if s.conn.PgConn().TxStatus() != 'I' {
		_ = s.exec(`ROLLBACK`) // if this fails, the pool drops the connection
	}
	switch code := sqlState(err); {
	case err == nil:
		return nil
	case s.conn.IsClosed() || code == readOnlyTransaction:
		d.reconnect()
	case ctx.Err() == nil && !passing(code):
		return advise(err)
	}
	return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
}

// reconnect is for when the primary has gone, fallen silent or stepped down. Its
// other connections are no better, and new ones look for the host that can write.
func (d *DB) reconnect() {
	d.readers.Reset()
	d.writers.Reset()
}

// statement is SQL, and what is to be made of its result.
type statement struct {
	query   string
	args    []any
	judge   func(pgx.Rows) error // if the result matters
	verdict error                // what that returned
	guard   bool                 // it is one of LockedExists's
}

func newStatement(judge func(pgx.Rows) error, query string, args ...any) *statement {
	st := &statement{query: query, args: make([]any, len(args)), judge: judge}
	for i, arg := range args {
		st.args[i] = db.Plain(arg)
	}
	return st
}

// send runs statements in one round trip, and fills in their verdicts. It returns
// how many ran, and the database's error if that is not all.
func (s session) send(statements ...*statement) (ran int, err error) {
	batch := pgx.Batch{QueuedQueries: make([]*pgx.QueuedQuery, 0, len(statements))}
	for _, st := range statements {
		batch.Queue(st.query, st.args...)
	}
	results := s.conn.SendBatch(s.ctx, &batch)
	defer results.Close() // on a panic too
	for i, st := range statements {
		if err := st.read(results); err != nil {
			return i, err
		}
	}
	return len(statements), results.Close()
}

func (st *statement) read(results pgx.BatchResults) error {
	if st.judge == nil {
		_, err := results.Exec()
		return err
	}
	rows, err := results.Query()
	if err != nil {
		return err
	}
	st.verdict = st.judge(rows)
	rows.Close()
	return rows.Err()
}

// exec sends one message, which PostgreSQL gets whole or times out on.
func (s session) exec(query string) error { return s.conn.PgConn().Exec(s.ctx, query).Close() }

// Values of SQLSTATE.
const (
	readOnlyTransaction = "25006"
	timedOut            = "57014"
)

func sqlState(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code
	}
	return ""
}

// passing knows the classes of SQLSTATE that a retry may get past: connection,
// deadlock, resources, lock, timeout or shutdown, and I/O.
func passing(code string) bool {
	return len(code) == 5 && slices.Contains([]string{"08", "40", "53", "55", "57", "58"}, code[:2])
}
