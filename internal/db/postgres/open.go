package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"orderd/internal/db"
)

const (
	connectTimeout = 2 * time.Second // for each host; it leaves time within deadline for the next
	pingTimeout    = time.Second     // for a connection that has been idle
	defaultConns   = 24              // four servers fit in PostgreSQL's default max_connections
)

// errBadURL quotes nothing of the URL: in a malformed one, any part may be the
// password.
var errBadURL = errors.New("the PostgreSQL URL is not valid: after the scheme, write USER:PASSWORD@HOST:PORT/DATABASE; " +
	"percent-encode any @ / ? # or % in the password, and check the parameters and the files they name")

// IsURL says whether name is meant for this package.
func IsURL(name string) bool {
	return strings.HasPrefix(name, "postgres://") || strings.HasPrefix(name, "postgresql://")
}

// connect is Open, but no group is sent yet.
func connect(ctx context.Context, url string, create bool) (*DB, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	if err := setUp(ctx, config, create, func(pgx.Tx) error { return nil }); err != nil {
		return nil, err
	}

	d := &DB{places: db.NewWriteLimiter()}
	reading := (config.MaxConns + 1) / 3
	writing := config.MaxConns - reading
	if d.writers, err = d.newPool(config, writing, requireStandby); err != nil {
		return nil, err
	}
	if reading == 0 {
		d.readers = d.writers
	} else if d.readers, err = d.newPool(config, reading, nil); err != nil {
		d.writers.Close()
		return nil, err
	}

	d.lookUps.Timeout, d.grouped.Timeout, d.alone.Timeout = deadline, deadline, deadline
	for range lookUpWorkers {
		d.lookUps.Add(d.lookUp)
	}
	for range max(1, writing-1) { // which leaves a connection for the groups
		d.alone.Add(d.writeAlone)
	}
	return d, nil
}

func parseURL(url string) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, errBadURL
	}
	// An @ beyond the user's part ends a password that was taken for a host or a
	// database, and errors would quote those.
	_, rest, _ := strings.Cut(url, "://")
	if user, rest, ok := strings.Cut(rest, "@"); ok && (strings.ContainsAny(user, "/?#") || strings.Contains(rest, "@")) {
		return nil, errBadURL
	}
	if plain, err := pgconn.ParseConfig(url); err == nil && plain.RuntimeParams["pool_max_conns"] == "" {
		config.MaxConns = defaultConns
	}
	c := config.ConnConfig
	c.ConnectTimeout = cmp.Or(c.ConnectTimeout, connectTimeout)
	// A replica may lag, and so call a used key unused.
	c.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	c.RuntimeParams["application_name"] = cmp.Or(c.RuntimeParams["application_name"], "orderd")
	c.RuntimeParams["client_encoding"] = "UTF8"

	searchPath := c.RuntimeParams["search_path"]
	delete(c.RuntimeParams, "search_path") // which PgBouncer refuses at the start
	c.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		return setUpSession(ctx, conn, searchPath, c.DefaultQueryExecMode != pgx.QueryExecModeExec)
	}
	return config, nil
}

func (d *DB) newPool(all *pgxpool.Config, size int32, afterConnect func(context.Context, *pgx.Conn) error) (*pgxpool.Pool, error) {
	config := all.Copy()
	config.MaxConns, config.MinConns, config.MinIdleConns = size, all.MinConns*size/all.MaxConns, all.MinIdleConns*size/all.MaxConns
	config.BeforeConnect, config.AfterConnect = forbidCancel, afterConnect
	config.PingTimeout = cmp.Or(config.PingTimeout, pingTimeout)
	config.BeforeClose = func(conn *pgx.Conn) {
		if conn.IsClosed() { // it broke, perhaps in the pool's ping
			d.reconnect()
			_ = conn.PgConn().Conn().Close() // or it keeps its place while pgx waits for a last word
		}
	}
	return pgxpool.NewWithConfig(context.Background(), config)
}

// forbidCancel keeps pgx from dialling a second time to cancel a statement that
// timed out. A COMMIT cancelled while it waits for the standby becomes visible
// without it, and a retry would be told of an order that a failover then loses.
func forbidCancel(_ context.Context, c *pgx.ConnConfig) error {
	var connected atomic.Bool
	dial, afterConnect := c.DialFunc, c.AfterConnect
	c.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		if connected.Load() {
			return nil, errors.New("statements are not cancelled")
		}
		return dial(ctx, network, addr)
	}
	c.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		connected.Store(true)
		return afterConnect(ctx, conn)
	}
	return nil
}

// setUp migrates and runs fn, in a transaction that may take as long as it needs.
func setUp(ctx context.Context, config *pgxpool.Config, create bool, fn func(pgx.Tx) error) error {
	conn, err := pgx.ConnectConfig(ctx, config.ConnConfig)
	if err != nil {
		return advise(err)
	}
	defer conn.Close(ctx)
	if encoding := conn.PgConn().ParameterStatus("server_encoding"); encoding != "UTF8" && encoding != "SQL_ASCII" {
		return fmt.Errorf("the database's encoding is %s, which cannot hold all text; create one with ENCODING 'UTF8'", encoding)
	}
	return advise(pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		err := session{ctx, conn}.start(
			newStatement(nil, `SET LOCAL statement_timeout = 0`),
			newStatement(nil, `SET LOCAL idle_in_transaction_session_timeout = '1min'`))
		if err == nil {
			err = migrate(ctx, tx, create)
		}
		if err != nil {
			return err
		}
		return fn(tx)
	}))
}

// advise adds the remedy to the errors that a URL causes.
func advise(err error) error {
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	switch code := sqlState(err); {
	case errors.Is(err, pgconn.ErrReadOnlyConnection):
		return fmt.Errorf("%w\nthe URL must name the primary: orderd does not use a standby", err)
	case connecting && (code == "42704" || strings.Contains(err.Error(), "startup parameter")):
		return fmt.Errorf("%w\nthe server does not know that parameter: mend its spelling, or take it out of the URL", err)
	case connecting:
		return fmt.Errorf("%w\ncheck the URL, and that the server runs", err)
	case code == "26000" || code == "42P05": // a prepared statement is missing, or there already
		return fmt.Errorf("%w\nbehind a pooler in transaction mode, add default_query_exec_mode=exec to the URL", err)
	}
	return err
}
