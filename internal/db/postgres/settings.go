package postgres

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"
)

// settingsSQL overrides every default of a role, a database or a pooler that could
// weaken a guarantee. $1 is the search path, and $2 says whether the settings end
// with the transaction.
//
//   - A commit is on disk, and on any synchronous standby, before it is acknowledged.
//   - A frozen server loses its locks (2s) before those who wait for them give up (3s).
//   - No timeout ends a COMMIT early; forbidCancel says why.
//   - Each query is planned once, and to use indexes. Otherwise a plan that was made
//     while a table was empty would go on reading all of it as it fills.
const settingsSQL = `SELECT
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

// poolerKey is in the CustomData of a connection to a pooler. Its value is the search path.
const poolerKey = "pooler"

// setUpSession applies the settings to a new connection. A pooler may drop a session's
// settings or share them with others, so behind one they go with every transaction instead.
func setUpSession(ctx context.Context, conn *pgconn.PgConn, searchPath string, prepares bool) error {
	pooled, err := isPooler(ctx, conn)
	if err != nil {
		return err
	}
	if !pooled {
		return execText(ctx, conn, settingsSQL, searchPath, "false")
	}
	conn.CustomData()[poolerKey] = searchPath
	if prepares && searchPath != "" {
		// pgx prepares a whole pipeline before the settings at its head have run.
		return execText(ctx, conn, `SELECT set_config('search_path', $1, false)`, searchPath)
	}
	return nil
}

// isPooler recognises a pooler by the process id that it makes up for a connection.
func isPooler(ctx context.Context, conn *pgconn.PgConn) (bool, error) {
	result := conn.ExecParams(ctx, `SELECT pg_backend_pid()`, nil, nil, nil, nil).Read()
	if result.Err != nil {
		return false, result.Err
	}
	actual := string(result.Rows[0][0])
	claimed := strconv.FormatUint(uint64(conn.PID()), 10)
	return actual != claimed, nil
}

// execText runs a statement on a connection that pgx has not wrapped yet.
func execText(ctx context.Context, conn *pgconn.PgConn, sql string, args ...string) error {
	values := make([][]byte, len(args))
	for i, arg := range args {
		values[i] = []byte(arg)
	}
	return conn.ExecParams(ctx, sql, values, nil, nil, nil).Read().Err
}

// poolerSettings returns what a transaction must start with: nothing, unless it is behind a pooler.
func (s session) poolerSettings() []*statement {
	searchPath, pooled := s.conn.PgConn().CustomData()[poolerKey]
	if !pooled {
		return nil
	}
	return []*statement{newStatement(settingsSQL, searchPath, true)}
}
