package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"modernc.org/sqlite"
	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
)

// conn is one connection and its prepared statements, for one goroutine at a
// time. Queries are constants, so the statements are few.
type conn struct {
	pool  *sql.DB
	raw   *sql.Conn
	stmts map[string]*sql.Stmt
}

// connector opens connections that know now_ms().
type connector struct {
	driver *sqlite.Driver
	dsn    string
}

func (c connector) Connect(context.Context) (driver.Conn, error) { return c.driver.Open(c.dsn) }
func (c connector) Driver() driver.Driver                        { return c.driver }

// connect opens the file at the absolute path in the given URI mode.
func connect(path, mode string, now func() time.Time, pragmas ...string) (*conn, error) {
	d := &sqlite.Driver{}
	err := d.RegisterScalarFunction("now_ms", 0, func(*sqlite.FunctionContext, []driver.Value) (driver.Value, error) {
		return now().UnixMilli(), nil
	})
	if err != nil {
		return nil, err
	}
	dsn := url.URL{
		Scheme:   "file",
		Path:     "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: url.Values{"mode": {mode}, "_pragma": pragmas, "_error_rc": {"1"}}.Encode(),
	}
	pool := sql.OpenDB(connector{d, dsn.String()})
	raw, err := pool.Conn(context.Background())
	if err != nil {
		return nil, errors.Join(classify(err), pool.Close())
	}
	return &conn{pool: pool, raw: raw, stmts: map[string]*sql.Stmt{}}, nil
}

func (c *conn) prepare(query string) (*sql.Stmt, error) {
	if stmt, ok := c.stmts[query]; ok {
		return stmt, nil
	}
	stmt, err := c.raw.PrepareContext(context.Background(), query)
	if err != nil {
		return nil, classify(err)
	}
	c.stmts[query] = stmt
	return stmt, nil
}

func (c *conn) change(query string, args ...any) (int64, error) {
	stmt, err := c.prepare(query)
	if err != nil {
		return 0, err
	}
	result, err := stmt.Exec(args...)
	if err != nil {
		return 0, classify(err)
	}
	return result.RowsAffected()
}

func (c *conn) exec(query string, args ...any) error {
	_, err := c.change(query, args...)
	return err
}

func (c *conn) Query(query string, args ...any) db.Rows {
	return func(more func() bool, dest ...any) error {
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
			if err := rows.Scan(dest...); err != nil {
				return err
			}
			if !more() {
				break
			}
		}
		return classify(rows.Err())
	}
}

func (c *conn) close() error {
	var errs []error
	for _, stmt := range c.stmts {
		errs = append(errs, stmt.Close())
	}
	return errors.Join(append(errs, c.raw.Close(), c.pool.Close())...)
}

// code is SQLite's primary result code for err, or 0.
func code(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff
	}
	return 0
}

// classify marks the failures that can pass.
func classify(err error) error {
	switch code(err) {
	case lib.SQLITE_BUSY, lib.SQLITE_LOCKED, lib.SQLITE_PROTOCOL, lib.SQLITE_FULL,
		lib.SQLITE_IOERR, lib.SQLITE_NOMEM, lib.SQLITE_READONLY, lib.SQLITE_CANTOPEN:
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	}
	return err
}
