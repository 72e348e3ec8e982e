package postgres

// Which of the URL's hosts orderd uses, and how a connection to it is treated.

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// A connection that was read-only when it was made is used for this long. The
	// next one sees whether the setting is off again, or another host has taken over.
	readOnlyLifetime = time.Second

	readOnlySinceKey = "read-only since" // of a time.Time, in a connection's CustomData
)

// requirePrimary refuses a standby, which may lag and so call a used key unused.
//
// A primary with default_transaction_read_only on still serves reads and replays.
// It is used only if no host can write, since it may be one that is being replaced.
func requirePrimary(ctx context.Context, conn *pgconn.PgConn) error {
	err := pgconn.ValidateConnectTargetSessionAttrsReadWrite(ctx, conn)
	if !errors.Is(err, pgconn.ErrReadOnlyConnection) {
		return err
	}
	if err := pgconn.ValidateConnectTargetSessionAttrsPrimary(ctx, conn); err != nil {
		return err
	}
	conn.CustomData()[readOnlySinceKey] = time.Now()

	// A NotPreferredError makes pgconn try the other hosts, and then come back to this
	// one. Only this function of pgconn's makes one, which it does for any primary.
	return pgconn.ValidateConnectTargetSessionAttrsPreferStandby(ctx, conn)
}

// readOnlySince returns when conn was made, if it was read-only then.
func readOnlySince(conn *pgx.Conn) (time.Time, bool) {
	since, ok := conn.PgConn().CustomData()[readOnlySinceKey].(time.Time)
	return since, ok
}

// isStillUsable is asked before the pool hands out a connection.
func isStillUsable(_ context.Context, conn *pgx.Conn) (bool, error) {
	since, readOnly := readOnlySince(conn)
	return !readOnly || time.Since(since) < readOnlyLifetime, nil
}

// forbidCancel keeps pgx from cancelling a statement that has timed out, which it does
// by dialling a second time. A COMMIT that is cancelled while it waits for the standby
// is visible all the same, and a retry would be told of an order that a failover then loses.
func forbidCancel(_ context.Context, config *pgx.ConnConfig) error {
	var connected atomic.Bool

	dial := config.DialFunc
	config.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		if connected.Load() {
			return nil, errors.New("statements are not cancelled")
		}
		return dial(ctx, network, addr)
	}

	afterConnect := config.AfterConnect
	config.AfterConnect = func(ctx context.Context, conn *pgconn.PgConn) error {
		connected.Store(true)
		return afterConnect(ctx, conn)
	}
	return nil
}
