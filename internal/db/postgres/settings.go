package postgres

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
)

// setAll overrides every default of a role, a database or a pooler that could
// weaken a guarantee. $1 is the search path, and $2 says whether the settings end
// with the transaction.
//
// A frozen server loses its locks before those who wait for them give up. A COMMIT
// is never ended early: see forbidCancel. A query is planned once, and a plan made
// while a table was empty must not go on reading all of it as it fills.
const setAll = `SELECT
	CASE WHEN $1 <> '' THEN set_config('search_path', $1, $2) END,
	set_config('synchronous_commit', CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, $2),
	set_config('idle_in_transaction_session_timeout', '2s', $2),
	set_config('statement_timeout', '3s', $2),
	set_config('lock_timeout', '0', $2),
	CASE WHEN current_setting('transaction_timeout', true) IS NOT NULL THEN set_config('transaction_timeout', '0', $2) END,
	set_config('plan_cache_mode', 'force_generic_plan', $2),
	set_config('enable_seqscan', 'off', $2),
	set_config('enable_bitmapscan', 'off', $2),
	set_config('enable_hashjoin', 'off', $2),
	set_config('enable_mergejoin', 'off', $2),
	set_config('jit', 'off', $2)`

const pooled = "pooled" // the key of the search path, in the custom data of a connection to a pooler

// setUpSession makes the settings once, if the session is ours alone. A pooler may
// refuse, drop or share a session's, so through one they go with every transaction.
func setUpSession(ctx context.Context, conn *pgconn.PgConn, searchPath string, prepares bool) error {
	// A pooler makes up the process id that it tells us.
	backend := conn.ExecParams(ctx, `SELECT pg_backend_pid()`, nil, nil, nil, nil).Read()
	if backend.Err != nil {
		return backend.Err
	}
	if string(backend.Rows[0][0]) == strconv.FormatUint(uint64(conn.PID()), 10) {
		return conn.ExecParams(ctx, setAll, [][]byte{[]byte(searchPath), []byte("false")}, nil, nil, nil).Read().Err
	}
	conn.CustomData()[pooled] = searchPath
	if prepares && searchPath != "" { // a batch is prepared before its first statement has run
		return conn.ExecParams(ctx, `SELECT set_config('search_path', $1, false)`, [][]byte{[]byte(searchPath)}, nil, nil, nil).Read().Err
	}
	return nil
}

// settings is what a transaction has to start with.
func (s session) settings() []*statement {
	if searchPath, ok := s.conn.PgConn().CustomData()[pooled]; ok {
		return []*statement{newStatement(nil, setAll, searchPath, true)}
	}
	return nil
}

// start is send for the first statements of a transaction.
func (s session) start(statements ...*statement) error {
	_, err := s.send(append(s.settings(), statements...)...)
	return err
}
