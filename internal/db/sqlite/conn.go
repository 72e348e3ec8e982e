package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/url"
	"path/filepath"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"modernc.org/sqlite"
	lib "modernc.org/sqlite/lib"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/clock"
)

// conn is one connection and its prepared statements, for one goroutine at a
// time. It speaks to the driver directly: database/sql would add a pool that
// is not wanted, and its own locks and conversions to every statement.
type conn struct {
	raw   driver.Conn
	stmts map[string]*stmt // queries are constants, so these are few
}

// stmt is a statement whose $N have become plain ?, which bind faster.
type stmt struct {
	driverStmt
	argIndex []int // for each ?
	bound    []driver.NamedValue
}

type driverStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

// connect opens the file at the absolute path in the given URI mode. Only a
// connection that calls now_ms() needs a clock.
func connect(path, mode string, clock *clock.Clock, pragmas ...string) (*conn, error) {
	d := &sqlite.Driver{}
	err := d.RegisterScalarFunction("now_ms", 0, func(*sqlite.FunctionContext, []driver.Value) (driver.Value, error) {
		return int64(clock.Now().Steady), nil
	})
	if err != nil {
		return nil, err
	}
	dsn := url.URL{
		Scheme:   "file",
		Path:     "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: url.Values{"mode": {mode}, "_pragma": pragmas, "_error_rc": {"1"}}.Encode(),
	}
	raw, err := d.Open(dsn.String())
	if err != nil {
		return nil, classify(err)
	}
	return &conn{raw: raw, stmts: map[string]*stmt{}}, nil
}

var parameter = regexp.MustCompile(`\$[1-9][0-9]*`)

func (c *conn) prepare(query string) (*stmt, error) {
	if s, ok := c.stmts[query]; ok {
		return s, nil
	}
	s := new(stmt)
	prepared, err := c.raw.Prepare(parameter.ReplaceAllStringFunc(query, func(p string) string {
		n, _ := strconv.Atoi(p[1:])
		s.argIndex = append(s.argIndex, n-1)
		s.bound = append(s.bound, driver.NamedValue{Ordinal: len(s.bound) + 1})
		return "?"
	}))
	if err != nil {
		return nil, classify(err)
	}
	s.driverStmt = prepared.(driverStmt)
	c.stmts[query] = s
	return s, nil
}

func (s *stmt) bind(args []any) []driver.NamedValue {
	for i, n := range s.argIndex {
		s.bound[i].Value = db.Plain(args[n])
	}
	return s.bound
}

func scan(value driver.Value, dest any) error {
	to := reflect.ValueOf(dest).Elem()
	if n, ok := value.(int64); ok && to.CanInt() {
		to.SetInt(n)
	} else if text, ok := value.(string); ok && to.Kind() == reflect.String {
		to.SetString(text)
	} else if untyped, ok := dest.(*any); ok {
		*untyped = value
	} else {
		return fmt.Errorf("cannot scan %T into %T", value, dest)
	}
	return nil
}

func (c *conn) change(ctx context.Context, query string, args ...any) (int64, error) {
	s, err := c.prepare(query)
	if err != nil {
		return 0, err
	}
	result, err := s.ExecContext(ctx, s.bind(args))
	if err != nil {
		return 0, classify(err)
	}
	return result.RowsAffected()
}

func (c *conn) exec(query string) error {
	_, err := c.change(context.Background(), query)
	return err
}

// row is the current row of a result.
type row []driver.Value

func (r *row) Scan(dest ...any) error {
	if len(dest) > len(*r) {
		return fmt.Errorf("cannot scan %d columns into %d values", len(*r), len(dest))
	}
	for i, to := range dest {
		if err := scan((*r)[i], to); err != nil {
			return err
		}
	}
	return nil
}

// each yields the rows of a query. Once yield has said stop, it returns nil.
func (c *conn) each(query string, args []any, yield func(db.Row) bool) error {
	s, err := c.prepare(query)
	if err != nil {
		return err
	}
	rows, err := s.QueryContext(context.Background(), s.bind(args))
	if err != nil {
		return classify(err)
	}
	defer rows.Close()
	for current := make(row, len(rows.Columns())); ; {
		if err := rows.Next(current); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return classify(err)
		}
		if !yield(&current) {
			return nil
		}
	}
}

func (c *conn) scanRow(query string, args, dest []any) error {
	result := db.ErrNoRows
	if err := c.each(query, args, func(r db.Row) bool { result = r.Scan(dest...); return false }); err != nil {
		return err
	}
	return result
}

func (c *conn) QueryRow(query string, args ...any) db.Row {
	return db.RowFunc(func(dest ...any) error { return c.scanRow(query, args, dest) })
}

func (c *conn) Query(query string, args ...any) iter.Seq[db.Row] {
	return func(yield func(db.Row) bool) {
		if err := c.each(query, args, yield); err != nil {
			yield(db.ErrorRow(err))
		}
	}
}

func (c *conn) close() error {
	var errs []error
	for _, s := range c.stmts {
		errs = append(errs, s.Close())
	}
	return errors.Join(append(errs, c.raw.Close())...)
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
	case lib.SQLITE_FULL:
		return fmt.Errorf("%w: %w", db.ErrDiskFull, err)
	case lib.SQLITE_BUSY, lib.SQLITE_LOCKED, lib.SQLITE_PROTOCOL,
		lib.SQLITE_IOERR, lib.SQLITE_NOMEM, lib.SQLITE_READONLY, lib.SQLITE_CANTOPEN:
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	}
	return err
}
