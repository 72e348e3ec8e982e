// Package postgres keeps orderd's data in a PostgreSQL database that many
// servers share. Each write is a transaction of its own, and they overlap.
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

const (
	// Reads have their own connections, so they go on while writes are stuck.
	// Four servers fit in PostgreSQL's default max_connections.
	writeConns = 16
	readConns  = 8
	maxWaiting = 1024 // writes that wait for a connection; the next is refused at once

	// deadline bounds a query or a transaction, with its wait for a connection.
	deadline = 5 * time.Second
)

// DB is a db.DB on PostgreSQL.
type DB struct {
	reads, writes *pgxpool.Pool
	writers       atomic.Int64
	commits       atomic.Uint64
	folder        folder
	probe         db.Probe
}

// Query implements db.Reader.
func (d *DB) Query(query string, args ...any) db.Rows {
	return func(more func() bool, dest ...any) error {
		return d.borrow(d.reads, func(ctx context.Context, conn *pgx.Conn) error {
			rows, _ := conn.Query(ctx, query, args...) // its error comes again in rows
			return scan(rows, more, dest)
		})
	}
}

func scan(rows pgx.Rows, more func() bool, dest []any) error {
	for rows.Next() {
		if rows.Scan(dest...) != nil || !more() {
			break
		}
	}
	rows.Close()
	return rows.Err()
}

// Write implements db.DB.
func (d *DB) Write(fn func(db.Tx) error) error {
	defer d.writers.Add(-1)
	if d.writers.Add(1) > writeConns+maxWaiting {
		return fmt.Errorf("%w: %d writes are waiting", db.ErrUnavailable, maxWaiting)
	}
	err := d.borrow(d.writes, func(ctx context.Context, conn *pgx.Conn) error { return d.transact(ctx, conn, fn) })
	if err == nil {
		d.commits.Add(1)
	} else if errors.Is(err, db.ErrUnavailable) {
		d.probe.Failed()
	}
	if sqlState(err) == timedOut {
		err = errors.Join(err, d.evictStalled())
	}
	return err
}

// evictStalled ends the sessions whose server fell silent halfway through sending
// a batch, and which hold locks in this schema. None of PostgreSQL's timeouts
// covers that state, so whoever has waited for them in vain does it.
func (d *DB) evictStalled() error {
	return d.Query(`
		SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity a
		WHERE datname = current_database() AND usename = current_user
		AND state = 'active' AND wait_event = 'ClientRead' AND query NOT ILIKE 'copy %'
		AND query_start < now() - interval '2s'
		AND EXISTS (
			SELECT FROM pg_locks l LEFT JOIN pg_class c ON c.oid = l.relation
			WHERE l.pid = a.pid AND (l.classid = hashtext(current_schema())::oid
				OR c.relnamespace = to_regnamespace(quote_ident(current_schema()))))`).Scan(new(int64))
}

// borrow lends use a connection, and marks the failures that can pass.
func (d *DB) borrow(pool *pgxpool.Pool, use func(context.Context, *pgx.Conn) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), deadline)
	defer cancel()
	conn, err := pool.Acquire(ctx)
	if err != nil {
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	}
	defer conn.Release()
	if err = use(ctx, conn.Conn()); err == nil {
		return nil
	}
	switch code := sqlState(err); {
	case ctx.Err() != nil:
	case conn.Conn().IsClosed() || code == readOnlyTransaction:
		// The primary has gone or stepped down. Its other connections are no
		// better, and new ones look for the host that can write.
		d.reads.Reset()
		d.writes.Reset()
	case !passing(code):
		return err
	}
	return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
}

// Values of SQLSTATE.
const (
	readOnlyTransaction = "25006"
	timedOut            = "57014"
	unchanged           = "OD001" // our own, from raise_unchanged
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

// AwaitWriters waits out the transactions that are writing to table now. Each
// takes this lock before it draws an id, and holds it until its rows are
// visible. Looking at locks, rather than taking one, holds up no writer.
func (d *DB) AwaitWriters(table string) error {
	var writers []string // nil: not known yet
	for start := time.Now(); time.Since(start) < deadline; time.Sleep(time.Millisecond) {
		err := d.Query(`
			SELECT coalesce(array_agg(virtualtransaction), '{}') FROM pg_locks
			WHERE database = (SELECT oid FROM pg_database WHERE datname = current_database())
			AND relation = $1::text::regclass AND mode = 'RowExclusiveLock'
			AND ($2::text[] IS NULL OR virtualtransaction = ANY ($2))`, table, writers).Scan(&writers)
		if err != nil || len(writers) == 0 {
			return err
		}
	}
	stuck := fmt.Errorf("%w: a transaction has been writing to %s for over %s", db.ErrUnavailable, table, deadline)
	return errors.Join(stuck, d.evictStalled())
}

// Health implements db.DB.
func (d *DB) Health() error { return d.probe.Check(d) }

// Stats implements db.DB.
func (d *DB) Stats() db.Stats {
	commits := d.commits.Load()
	return db.Stats{Writes: commits, Commits: commits, Waiting: max(0, int(d.writers.Load())-writeConns)}
}

// Close implements db.DB.
func (d *DB) Close() error {
	d.writes.Close()
	d.reads.Close()
	return nil
}
