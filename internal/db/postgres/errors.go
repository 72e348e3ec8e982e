package postgres

import (
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// Values of SQLSTATE, by the names that PostgreSQL's manual gives them.
const (
	readOnlyTransaction        = "25006"
	invalidStatementName       = "26000"
	undefinedObject            = "42704"
	duplicatePreparedStatement = "42P05"
	tooManyConnections         = "53300"
	queryCanceled              = "57014" // as by statement_timeout
)

// sqlState returns the code of an error that PostgreSQL sent, or else "".
func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// isTemporary says whether PostgreSQL sent an error that a retry may get past.
func isTemporary(err error) bool {
	code := sqlState(err)
	if len(code) < 2 {
		return false
	}
	switch class := code[:2]; class {
	case "08", // connection exception
		"40", // transaction rollback, as after a deadlock
		"53", // insufficient resources
		"55", // object not in prerequisite state, as after lock_timeout
		"57", // operator intervention: statement_timeout, or a shutdown
		"58": // system error, as in I/O
		return true
	}
	return false
}

// withAdvice adds the remedy to an error that comes from the URL or from the host's settings.
func withAdvice(err error) error {
	advice := adviceFor(err)
	if advice == "" {
		return err
	}
	return fmt.Errorf("%w\n%s", err, advice)
}

func adviceFor(err error) string {
	code := sqlState(err)
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	switch {
	case code == tooManyConnections:
		return "the connection limit is reached: raise the CONNECTION LIMIT of the role or the database, " +
			"or max_connections, or give each server a lower pool_max_conns in its URL"
	case code == readOnlyTransaction:
		return "default_transaction_read_only is on, which a host may set when the disk is nearly full"
	case code == invalidStatementName || code == duplicatePreparedStatement:
		return "behind a pooler in transaction mode, add default_query_exec_mode=exec to the URL"
	case errors.Is(err, pgconn.ErrStandbyConnection):
		return "the URL must name the primary: orderd does not use a standby"
	case connecting && (code == undefinedObject || strings.Contains(err.Error(), "startup parameter")):
		return "the server does not know that parameter: mend its spelling, or take it out of the URL"
	case connecting:
		return "check the URL, and that the server runs"
	}
	return ""
}
