package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"iter"
	"net/url"
	"path/filepath"
	"strings"

	"modernc.org/sqlite"
	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
)

// conn is one connection and its prepared statements, for one goroutine at a time.
// Each conn has its own job and its own pragmas, so none comes from a shared pool.
type conn struct {
	pool  *sql.DB // has only this connection
	conn  *sql.Conn
	stmts map[string]*sql.Stmt // by query; queries are constants, so these are few
}

// Modes in which SQLite opens a file. Neither creates it.
const (
	readOnly  = "ro"
	readWrite = "rw"
)

// connect opens the file at the absolute path. steady may be nil if no query will
// call now_ms().
func connect(path, mode string, steady *clock.Clock, pragmas ...string) (*conn, error) {
	nowMS := func(*sqlite.FunctionContext, []driver.Value) (driver.Value, error) {
		return int64(steady.Now().Steady), nil
	}
	// A driver of its own keeps now_ms() from being registered for the whole process.
	ownDriver := &sqlite.Driver{}
	if err := ownDriver.RegisterScalarFunction("now_ms", 0, nowMS); err != nil {
		return nil, err
	}
	pool := sql.OpenDB(connector{driver: ownDriver, uri: fileURI(path, mode, pragmas)})
	only, err := pool.Conn(context.Background())
	if err != nil {
		return nil, errors.Join(classify(err), pool.Close())
	}
	return &conn{pool: pool, conn: only, stmts: map[string]*sql.Stmt{}}, nil
}

func fileURI(path, mode string, pragmas []string) string {
	query := url.Values{
		"mode":      {mode},
		"_pragma":   pragmas,
		"_error_rc": {"1"}, // makes the driver describe a failed open by its result code
	}
	uri := url.URL{
		Scheme:   "file",
		Path:     "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), // C:\x becomes /C:/x
		RawQuery: query.Encode(),
	}
	return uri.String()
}

// connector lets database/sql use a driver that is not registered with it.
type connector struct {
	driver *sqlite.Driver
	uri    string
}

func (c connector) Connect(context.Context) (driver.Conn, error) { return c.driver.Open(c.uri) }
func (c connector) Driver() driver.Driver                        { return c.driver }

func (c *conn) prepare(query string) (*sql.Stmt, error) {
	if stmt, ok := c.stmts[query]; ok {
		return stmt, nil
	}
	stmt, err := c.conn.PrepareContext(context.Background(), query)
	if err != nil {
		return nil, classify(err)
	}
	c.stmts[query] = stmt
	return stmt, nil
}

// exec runs one or more statements that have no arguments.
func (c *conn) exec(query string) error {
	_, err := c.execContext(context.Background(), query)
	return err
}

// execContext runs a statement, and returns the number of rows that it changed.
func (c *conn) execContext(ctx context.Context, query string, args ...any) (int64, error) {
	stmt, err := c.prepare(query)
	if err != nil {
		return 0, err
	}
	result, err := stmt.ExecContext(ctx, args...)
	if err != nil {
		return 0, classify(err)
	}
	return result.RowsAffected()
}

// QueryRow implements db.Reader.
func (c *conn) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error {
		stmt, err := c.prepare(query)
		if err != nil {
			return err
		}
		return classify(stmt.QueryRow(args...).Scan(dest...))
	})
}

// Query implements db.Reader.
func (c *conn) Query(query string, args ...any) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		if err := c.eachRow(query, args, yield); err != nil {
			yield(db.ErrorRow(err))
		}
	}
}

// eachRow calls yield for each row of the query's result. If yield returns false,
// it stops and returns nil.
func (c *conn) eachRow(query string, args []any, yield func(db.Row) bool) error {
	stmt, err := c.prepare(query)
	if err != nil {
		return err
	}
	rows, err := stmt.Query(args...)
	if err != nil {
		return classify(err)
	}
	defer rows.Close()
	for rows.Next() {
		if !yield(rows) {
			return nil
		}
	}
	return classify(rows.Err())
}

// close rolls back any open transaction.
func (c *conn) close() error {
	var errs []error
	for _, stmt := range c.stmts {
		errs = append(errs, stmt.Close())
	}
	errs = append(errs, c.conn.Close())
	errs = append(errs, c.pool.Close())
	return errors.Join(errs...)
}

// resultCode returns SQLite's primary result code for err, or 0 if it has none.
func resultCode(err error) int {
	if sqliteErr, ok := errors.AsType[*sqlite.Error](err); ok {
		return sqliteErr.Code() & 0xff // the higher bits only refine it
	}
	return 0
}

// isBusy says whether err means that another connection holds a lock.
func isBusy(err error) bool { return resultCode(err) == lib.SQLITE_BUSY }

// classify wraps SQLite's temporary failures in db.ErrUnavailable or db.ErrDiskFull.
func classify(err error) error {
	switch resultCode(err) {
	case lib.SQLITE_FULL:
		return fmt.Errorf("%w: %w", db.ErrDiskFull, err)
	case lib.SQLITE_BUSY, lib.SQLITE_LOCKED, lib.SQLITE_PROTOCOL,
		lib.SQLITE_IOERR, lib.SQLITE_NOMEM, lib.SQLITE_READONLY, lib.SQLITE_CANTOPEN:
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	}
	return err
}
