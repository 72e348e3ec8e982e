package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"orderd/internal/db"
)

const (
	pingTimeout = time.Second // for a connection that has been idle

	// When PostgreSQL has no connection to spare, a pool is smaller by one for this long.
	shrinkFor = time.Second
)

// pool is a pgxpool.Pool that makes do with fewer connections when PostgreSQL refuses more.
type pool struct {
	conns *pgxpool.Pool
	slots chan struct{} // a semaphore, with one slot for each connection that may be in use
}

// newPool makes a pool of size connections. whole is the configuration of both pools together.
func (d *DB) newPool(whole *pgxpool.Config, size int32, afterConnect func(context.Context, *pgx.Conn) error) (*pool, error) {
	config := whole.Copy()
	config.MaxConns = size
	config.MinConns = whole.MinConns * size / whole.MaxConns
	config.MinIdleConns = whole.MinIdleConns * size / whole.MaxConns
	if config.PingTimeout == 0 {
		config.PingTimeout = pingTimeout
	}
	config.BeforeConnect = forbidCancel
	config.AfterConnect = afterConnect
	config.PrepareConn = isStillUsable
	config.BeforeClose = d.reconnectIfBroken
	conns, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	return &pool{conns: conns, slots: make(chan struct{}, size)}, nil
}

func (p *pool) freeSlot() { <-p.slots }

func (p *pool) isEmpty() bool {
	stat := p.conns.Stat()
	return stat.AcquiredConns() == 0 && stat.IdleConns() == 0
}

// acquire takes a slot and a connection from p. At PostgreSQL's connection limit it
// keeps the slot for a while, so that callers wait for the connections that p has.
func (d *DB) acquire(ctx context.Context, p *pool) (*pgxpool.Conn, error) {
	var refusal error
	for {
		select {
		case p.slots <- struct{}{}:
		case <-ctx.Done():
			return nil, errors.Join(ctx.Err(), refusal)
		}
		conn, err := p.conns.Acquire(ctx)
		if err == nil {
			return conn, nil
		}
		if sqlState(err) != tooManyConnections {
			p.freeSlot()
			return nil, errors.Join(err, refusal)
		}
		refusal = withAdvice(err)
		time.AfterFunc(shrinkFor, p.freeSlot)
		if p.isEmpty() {
			d.reconnect() // there is nothing to wait for, unless our other pool lets go
		}
	}
}

// withSession calls fn with a connection from p, and rolls back what fn leaves open.
// A failure that a retry may get past is wrapped in db.ErrUnavailable.
func (d *DB) withSession(p *pool, fn func(session) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	conn, err := d.acquire(ctx, p)
	if err != nil {
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	}
	defer p.freeSlot()
	defer conn.Release()

	s := session{ctx, conn.Conn()}
	err = fn(s)
	if s.inTransaction() {
		_ = s.exec(`ROLLBACK`) // if this fails, the pool drops the connection
	}

	switch {
	case err == nil:
		return nil
	case s.conn.IsClosed():
		d.reconnect()
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	case sqlState(err) == readOnlyTransaction:
		if _, known := readOnlySince(s.conn); !known {
			d.reconnect() // the host has just stepped down, and another may have taken over
		}
		return fmt.Errorf("%w: %w", db.ErrReadOnly, err)
	case ctx.Err() != nil || isTemporary(err):
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	default:
		return withAdvice(err)
	}
}

// reconnect drops all connections: idle ones at once, and the rest when they are
// released. When one has lost its primary the others are no better, and new ones
// look for the primary again.
func (d *DB) reconnect() {
	d.readers.conns.Reset()
	d.writers.conns.Reset()
}

// reconnectIfBroken is called when a pool drops a connection. It catches those that
// broke in the pool's own ping, which withSession never sees.
func (d *DB) reconnectIfBroken(conn *pgx.Conn) {
	if !conn.IsClosed() {
		return
	}
	d.reconnect()
	// pgx would wait for the peer to hang up, and keep the connection's place meanwhile.
	_ = conn.PgConn().Conn().Close()
}
