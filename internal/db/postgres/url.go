package postgres

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// connectTimeout is for each host. It leaves time to try the next within timeout.
const connectTimeout = 2 * time.Second

// errBadURL quotes nothing of the URL: in a malformed one, any part may be the password.
var errBadURL = errors.New("the PostgreSQL URL is not valid: after the scheme, write USER:PASSWORD@HOST:PORT/DATABASE; " +
	"percent-encode any @ / ? # or % in the password, and check the parameters and the files they name")

// IsURL says whether name is meant for this package.
func IsURL(name string) bool {
	return strings.HasPrefix(name, "postgres://") || strings.HasPrefix(name, "postgresql://")
}

// parseURL returns how to connect. MaxConns is 0 unless the URL has pool_max_conns.
func parseURL(url string) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil || hasStrayAt(url) {
		return nil, errBadURL
	}
	if !setsPoolSize(url) {
		config.MaxConns = 0
	}

	conn := config.ConnConfig
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = connectTimeout
	}
	if conn.RuntimeParams["application_name"] == "" {
		conn.RuntimeParams["application_name"] = "orderd"
	}
	conn.RuntimeParams["client_encoding"] = "UTF8"
	conn.ValidateConnect = requirePrimary

	// PgBouncer refuses search_path as a startup parameter, so it is set afterwards.
	searchPath := conn.RuntimeParams["search_path"]
	delete(conn.RuntimeParams, "search_path")
	prepares := conn.DefaultQueryExecMode != pgx.QueryExecModeExec
	conn.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		return setUpSession(ctx, conn, searchPath, prepares)
	}
	return config, nil
}

// hasStrayAt says whether url has an @ that does not end USER:PASSWORD. A part of
// the password would then be taken for a host or a database, and errors quote those.
func hasStrayAt(url string) bool {
	_, afterScheme, _ := strings.Cut(url, "://")
	beforeAt, afterAt, found := strings.Cut(afterScheme, "@")
	return found && (strings.ContainsAny(beforeAt, "/?#") || strings.Contains(afterAt, "@"))
}

// setsPoolSize asks pgconn, which passes on the parameters that it does not know.
// pgxpool hides whether a size came from the URL or is its own default.
func setsPoolSize(url string) bool {
	config, err := pgconn.ParseConfig(url)
	return err == nil && config.RuntimeParams["pool_max_conns"] != ""
}
