package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// connectTimeout is for each host, and leaves time within deadline for the next.
const connectTimeout = 2 * time.Second

// errBadURL quotes nothing of the URL: in a malformed one, any part may be the
// password.
var errBadURL = errors.New("the PostgreSQL URL is not valid: after the scheme, write USER:PASSWORD@HOST:PORT/DATABASE; " +
	"percent-encode any @ / ? # or % in the password, and check the parameters and the files they name")

// IsURL says whether name is meant for this package.
func IsURL(name string) bool {
	return strings.HasPrefix(name, "postgres://") || strings.HasPrefix(name, "postgresql://")
}

// Open connects to the host in url that can write, and brings the database to
// the newest format. Only with create may it be an empty one.
func Open(ctx context.Context, url string, create bool) (*DB, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	if err := setUp(ctx, config, func(tx pgx.Tx) error { return migrate(ctx, tx, create) }); err != nil {
		return nil, err
	}
	d := new(DB)
	if d.writes, err = newPool(config, writeConns); err != nil {
		return nil, err
	}
	if d.reads, err = newPool(config, readConns); err != nil {
		d.writes.Close()
		return nil, err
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
	c := config.ConnConfig
	if c.ConnectTimeout == 0 {
		c.ConnectTimeout = connectTimeout
	}
	// A replica may lag, and so call a used key unused.
	c.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	c.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		// Set for the session, so that neither a default nor a reload weakens it.
		return conn.Exec(ctx, `SELECT set_config('synchronous_commit',
			CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false)`).Close()
	}
	maps.Copy(c.RuntimeParams, map[string]string{
		"application_name":              cmp.Or(c.RuntimeParams["application_name"], "orderd"),
		"client_encoding":               "UTF8",
		"default_transaction_isolation": "read committed",
		// Each query is planned once. A plan made while a table was empty must
		// not go on reading all of it as it fills.
		"enable_seqscan":  "off",
		"plan_cache_mode": "force_generic_plan",
		"jit":             "off",
		// A frozen server loses its locks before those who wait for them give up.
		"idle_in_transaction_session_timeout": "2s",
		"statement_timeout":                   "3s",
	})
	return config, nil
}

func newPool(config *pgxpool.Config, size int32) (*pgxpool.Pool, error) {
	config = config.Copy()
	config.MaxConns, config.BeforeConnect = size, forbidCancel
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

// setUp runs fn in a transaction that may take as long as it needs.
func setUp(ctx context.Context, config *pgxpool.Config, fn func(pgx.Tx) error) error {
	conn, err := pgx.ConnectConfig(ctx, config.ConnConfig)
	if err != nil {
		return fmt.Errorf("%w\ncheck the URL, and that it names the primary: orderd does not use a standby", err)
	}
	defer conn.Close(ctx)
	if encoding := conn.PgConn().ParameterStatus("server_encoding"); encoding != "UTF8" && encoding != "SQL_ASCII" {
		return fmt.Errorf("the database's encoding is %s, which cannot hold all text; create one with ENCODING 'UTF8'", encoding)
	}
	return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '1min'`); err != nil {
			return err
		}
		return fn(tx)
	})
}
