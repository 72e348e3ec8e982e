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

// Open connects to the host in url that can write, and brings the database to
// the newest format. Only with create may it be an empty one.
func Open(ctx context.Context, url string, create bool) (*DB, error) {
	d, err := connect(ctx, url, create)
	if err != nil {
		return nil, err
	}
	d.writes.Add(d.writeGroup)
	for range lookUpWorkers {
		d.lookUps.Add(d.lookUp)
	}
	return d, nil
}

func connect(ctx context.Context, url string, create bool) (*DB, error) {
	target, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	d := &DB{
		settings: target.settings,
		places:   db.NewPlaces(db.WritePlaces),
	}
	err = target.setUp(ctx, func(tx pgx.Tx) error {
		if err := migrate(ctx, tx, create); err != nil {
			return err
		}
		return tx.QueryRow(ctx, `SELECT coalesce(max(steady - wall), 0) FROM clock`).Scan(&d.offset)
	})
	if err != nil {
		return nil, err
	}

	// A third of the connections read. Writes that wait for a lock by themselves
	// leave one for the groups.
	reading := target.MaxConns / 3
	if target.MaxConns == 2 {
		reading = 1
	}
	writing := target.MaxConns - reading
	d.alone = make(chan struct{}, max(1, writing-1))
	if d.writers, err = target.newPool(writing, d.requireStandby); err != nil {
		return nil, err
	}
	if reading == 0 {
		d.readers = d.writers
	} else if d.readers, err = target.newPool(reading, nil); err != nil {
		d.writers.Close()
		return nil, err
	}
	return d, nil
}

// target is where to connect, and what to set there.
type target struct {
	*pgxpool.Config
	settings settings
}

func parseURL(url string) (target, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return target{}, errBadURL
	}
	// An @ beyond the user's part ends a password that was taken for a host or a
	// database, and errors would quote those.
	_, rest, _ := strings.Cut(url, "://")
	if user, rest, ok := strings.Cut(rest, "@"); ok && (strings.ContainsAny(user, "/?#") || strings.Contains(rest, "@")) {
		return target{}, errBadURL
	}
	if plain, err := pgconn.ParseConfig(url); err == nil && plain.RuntimeParams["pool_max_conns"] == "" {
		config.MaxConns = defaultConns
	}
	c := config.ConnConfig
	if c.ConnectTimeout == 0 {
		c.ConnectTimeout = connectTimeout
	}
	// A replica may lag, and so call a used key unused.
	c.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	c.RuntimeParams["application_name"] = cmp.Or(c.RuntimeParams["application_name"], "orderd")
	c.RuntimeParams["client_encoding"] = "UTF8"

	settings := settings{searchPath: c.RuntimeParams["search_path"], prepares: c.DefaultQueryExecMode != pgx.QueryExecModeExec}
	delete(c.RuntimeParams, "search_path") // which PgBouncer refuses at the start
	c.AfterConnect = settings.afterConnect
	return target{config, settings}, nil
}

func (t target) newPool(size int32, afterConnect func(context.Context, *pgx.Conn) error) (*pgxpool.Pool, error) {
	config := t.Copy()
	config.MaxConns, config.MinConns, config.MinIdleConns = size, t.MinConns*size/t.MaxConns, t.MinIdleConns*size/t.MaxConns
	config.BeforeConnect, config.AfterConnect = forbidCancel, afterConnect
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
func (t target) setUp(ctx context.Context, fn func(pgx.Tx) error) error {
	conn, err := pgx.ConnectConfig(ctx, t.ConnConfig)
	if err != nil {
		return advise(err)
	}
	defer conn.Close(ctx)
	if encoding := conn.PgConn().ParameterStatus("server_encoding"); encoding != "UTF8" && encoding != "SQL_ASCII" {
		return fmt.Errorf("the database's encoding is %s, which cannot hold all text; create one with ENCODING 'UTF8'", encoding)
	}
	return advise(pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		_, err := t.settings.send(session{ctx, conn})
		if err == nil {
			_, err = tx.Exec(ctx, `SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '1min'`)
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
