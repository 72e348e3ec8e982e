// Package postgres keeps orderd's data in a PostgreSQL database that many
// servers share. Transactions overlap, and waiting writes share one: group.go.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"orderd/internal/db"
)

// deadline bounds a query or a transaction, with its wait for a connection.
const deadline = 5 * time.Second

// DB is a db.DB on PostgreSQL.
type DB struct {
	// Reads have their own connections, so they go on while writes are stuck.
	readers, writers *pgxpool.Pool
	settings         settings
	offset           db.Time // of the steady clock
	ids              db.IDs

	lookUps db.Queue[lookUp]
	writes  db.Queue[write]
	places  *db.Places
	alone   chan struct{} // a token for each write that has a transaction to itself

	waitingAlone     atomic.Int64
	written, commits atomic.Uint64
	probe            db.Probe
}

// Write gives fn a transaction of its own.
func (d *DB) Write(fn func(db.Tx) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	d.waitingAlone.Add(1)
	select {
	case d.alone <- struct{}{}:
		defer func() { <-d.alone }()
	case <-ctx.Done(): // and so borrow fails
	}
	d.waitingAlone.Add(-1)

	err := d.borrow(ctx, d.writers, func(s session) error {
		now, err := d.begin(s, noLockTimeout)
		if err != nil {
			return err
		}
		t := &tx{db: d, now: now, session: &s}
		fnErr := db.Safely(fn, t)
		if err := t.flush(); err != nil {
			return err
		} else if fnErr != nil {
			return fnErr
		}
		return s.exec(`COMMIT`)
	})
	d.count(1, err)
	if sqlState(err) == timedOut {
		err = errors.Join(err, d.evictStalled())
	}
	return err
}

// count notes how a transaction of so many writes ended.
func (d *DB) count(writes int, err error) {
	if err == nil {
		d.written.Add(uint64(writes))
		d.commits.Add(1)
	} else if errors.Is(err, db.ErrUnavailable) {
		d.probe.Failed()
	}
}

// borrow lends use a connection, rolls back what it leaves open, and marks the
// failures that can pass.
func (d *DB) borrow(ctx context.Context, pool *pgxpool.Pool, use func(session) error) error {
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
	case ctx.Err() != nil:
	case s.conn.IsClosed() || code == readOnlyTransaction:
		// The primary has gone or stepped down. Its other connections are no
		// better, and new ones look for the host that can write.
		d.readers.Reset()
		d.writers.Reset()
	case !passing(code):
		return advise(err)
	}
	return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
}

// session is a borrowed connection, and how long it may be used.
type session struct {
	ctx  context.Context
	conn *pgx.Conn
}

// statement is SQL, and what is to be made of its result.
type statement struct {
	query   string
	args    []any
	rows    func(pgx.Rows) error    // if it has any
	changed func(count int64) error // if that matters
	verdict error                   // what one of those returned
}

// send runs statements in one round trip, and fills in their verdicts. It returns
// how many ran, and the database's error if that is not all.
func (s session) send(statements ...*statement) (ran int, err error) {
	batch := pgx.Batch{QueuedQueries: make([]*pgx.QueuedQuery, 0, len(statements))}
	for _, st := range statements {
		args := make([]any, len(st.args))
		for i, arg := range st.args {
			args[i] = db.Plain(arg)
		}
		batch.Queue(st.query, args...)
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
	if st.rows == nil {
		tag, err := results.Exec()
		if err == nil && st.changed != nil {
			st.verdict = st.changed(tag.RowsAffected())
		}
		return err
	}
	rows, err := results.Query()
	if err != nil {
		return err
	}
	defer rows.Close()
	st.verdict = st.rows(rows)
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

// Wall implements db.DB.
func (d *DB) Wall(steady db.Time) db.Time { return steady - d.offset }

// Health implements db.DB.
func (d *DB) Health() error { return d.probe.Check(d) }

// Stats implements db.DB.
func (d *DB) Stats() db.Stats {
	return db.Stats{Writes: d.written.Load(), Commits: d.commits.Load(), Waiting: d.writes.Waiting() + int(d.waitingAlone.Load())}
}

// Close implements db.DB.
func (d *DB) Close() error {
	d.writes.Close()
	d.lookUps.Close()
	d.writers.Close()
	d.readers.Close()
	return nil
}
