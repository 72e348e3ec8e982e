package postgres

// A server can die halfway through sending a pipeline, or through receiving its
// results. None of PostgreSQL's timeouts covers that, so the session would keep its
// locks until TCP gives up. Instead, whoever has waited for it in vain ends it.
//
// To tell how old a transaction is, each announces when it began, in the way that
// settled.go describes. pg_stat_activity has that too, but not if track_activities is off.

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	startClass = `hashtext(current_schema() || ' began')`
	tenthsSQL  = `(date_part('epoch', clock_timestamp()) * 10)::bigint` // the time, in tenths of a second

	announceStartSQL = `pg_advisory_xact_lock_shared(` + startClass + `, (` + tenthsSQL + ` % ` + keyRange + `)::int)`

	// oldWritersSQL is the sessions whose write transaction began $1 milliseconds ago or more.
	oldWritersSQL = `pg_stat_activity WHERE usename = current_user AND pid IN (
		SELECT pid FROM ` + advisoryLocksSQL + ` AND classid = ` + startClass + `::oid
		AND (` + tenthsSQL + ` - objid::bigint) % ` + keyRange + ` BETWEEN $1::bigint / 100 AND ` + keyRange + ` / 2)`
)

// A session that looked stalled may go on to commit just before it is ended. If it
// were ended while it waits for the synchronous standby, its write would be visible
// without being on the standby. So a commit and an eviction both take the session's commit
// lock, whose second key is the session's process id.
const (
	commitClass = `1869767780` // "ordd" in ASCII

	takeCommitLockSQL = `pg_advisory_xact_lock(` + commitClass + `, pg_backend_pid())`

	evictSQL = `
		SELECT count(CASE WHEN pg_try_advisory_xact_lock(` + commitClass + `, pid) THEN pg_terminate_backend(pid, 1000) END)
		FROM ` + oldWritersSQL + ` AND wait_event IN ('ClientRead', 'ClientWrite')`
)

// A transaction that has made a statement time out is at least this old.
const overdueAge = 2 * time.Second

// evictStalled ends the write transactions that are at least age old, and are waiting
// for their server.
func (d *DB) evictStalled(age time.Duration) error {
	var evicted int64
	return d.QueryRow(evictSQL, age.Milliseconds()).Scan(&evicted)
}

// refuseWhileStandbyIsAway refuses a new connection for writing while a commit is
// stuck waiting for the synchronous standby. Each such commit keeps its session after
// orderd has given up on it, and more of them would use up the connection limit.
func refuseWhileStandbyIsAway(ctx context.Context, conn *pgx.Conn) error {
	var stuck int64
	count := newStatement(`SELECT count(*) FROM `+oldWritersSQL+` AND wait_event = 'SyncRep'`, overdueAge.Milliseconds()).scanInto(&stuck)
	s := session{ctx, conn}
	if err := s.sendFirst(count); err != nil {
		return err
	}
	if stuck > 0 {
		return fmt.Errorf("the synchronous standby is away: %d commits wait for it", stuck)
	}
	return nil
}
