package postgres

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"orderd/internal/db"
)

// tx holds statements back until a result is needed, and sends them together.
// That takes an order from eight round trips to two.
type tx struct {
	ctx    context.Context
	conn   *pgx.Conn
	folder *folder
	queued pgx.Batch
	now    db.Time
	err    error
}

func (d *DB) transact(ctx context.Context, conn *pgx.Conn, fn func(db.Tx) error) error {
	t := &tx{ctx: ctx, conn: conn, folder: &d.folder}
	t.queued.Queue(`BEGIN`)
	err := fn(t)
	if err == nil {
		t.queued.Queue(`COMMIT`)
		err = t.flush()
	}
	if conn.PgConn().TxStatus() != 'I' {
		_, _ = conn.Exec(ctx, `ROLLBACK`) // if this fails, the pool drops the connection
	}
	if t.err != nil {
		return t.err
	}
	return err
}

func (t *tx) flush() error {
	if t.err == nil {
		t.err = t.conn.SendBatch(t.ctx, &t.queued).Close()
	}
	t.queued = pgx.Batch{}
	return t.err
}

func (t *tx) Now() db.Time {
	if t.now == 0 {
		_ = t.Query(`SELECT now_ms()`).Scan(&t.now) // an error sticks, and fails the commit
	}
	return t.now
}

func (t *tx) Query(query string, args ...any) db.Rows {
	return func(more func() bool, dest ...any) error {
		t.queued.Queue(query, args...).Query(func(rows pgx.Rows) error { return scan(rows, more, dest) })
		return t.flush()
	}
}

func (t *tx) Exec(query string, args ...any) error {
	t.queued.Queue(query, args...)
	return t.err
}

// MustChange has PostgreSQL do the test, so that COMMIT can travel with the
// statement.
func (t *tx) MustChange(orElse error, query string, args ...any) error {
	var held []string
	for _, q := range t.queued.QueuedQueries {
		held = append(held, q.SQL)
	}
	f := t.folder.fold(held, query)
	kept := len(held) - f.held
	for _, q := range slices.Backward(t.queued.QueuedQueries[kept:]) {
		args = slices.Concat(args, q.Arguments)
	}
	t.queued.QueuedQueries = t.queued.QueuedQueries[:kept]
	t.queued.Queue(f.query, args...).Fn = func(results pgx.BatchResults) error {
		_, err := results.Exec()
		if sqlState(err) == unchanged {
			return orElse
		}
		return err
	}
	return t.err
}

func (t *tx) Change(query string, args ...any) (changed int64, err error) {
	t.queued.Queue(query, args...).Exec(func(tag pgconn.CommandTag) error {
		changed = tag.RowsAffected()
		return nil
	})
	err = t.flush()
	return changed, err
}

func (t *tx) Lock(name string)  { t.lock("pg_advisory_xact_lock", name) }
func (t *tx) Share(name string) { t.lock("pg_advisory_xact_lock_shared", name) }

// lock is a statement of its own, so that the next one's snapshot is taken after
// the wait. It brings the time along, which saves Now a round trip. The schema
// is in the lock's key, since each schema may hold a deployment.
func (t *tx) lock(function, name string) {
	query := `SELECT now_ms(), ` + function + `(hashtext(current_schema()), hashtext($1))`
	t.queued.Queue(query, name).QueryRow(func(row pgx.Row) error {
		if t.now != 0 {
			return row.Scan(nil, nil)
		}
		return row.Scan(&t.now, nil)
	})
}
