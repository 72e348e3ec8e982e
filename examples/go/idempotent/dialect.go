package idempotent

import (
	"context"
	"database/sql"
	"errors"
)

// Dialect is a kind of database. Bring your own driver for it.
type Dialect int

const (
	// SQLite needs a busy timeout on every connection, so that writers wait for
	// each other. It also needs synchronous=FULL to survive a power cut. With
	// modernc.org/sqlite, open "FILE?_pragma=busy_timeout(10000)&_pragma=synchronous(FULL)".
	SQLite Dialect = iota + 1
	// PostgreSQL needs no settings. Actions run at the level READ COMMITTED.
	PostgreSQL
)

const schema = `
CREATE TABLE IF NOT EXISTS replays (
	client     TEXT NOT NULL,
	key        TEXT NOT NULL,
	endpoint   TEXT NOT NULL,
	hash       TEXT NOT NULL,
	status     INTEGER NOT NULL,
	location   TEXT NOT NULL,
	body       TEXT NOT NULL,
	expires_ms BIGINT NOT NULL,
	PRIMARY KEY (client, key)
);
CREATE INDEX IF NOT EXISTS replays_by_expiry ON replays (expires_ms);`

// prepare checks the database's settings and creates the table.
func (d Dialect) prepare(ctx context.Context, db *sql.DB) error {
	switch d {
	case SQLite:
		var timeout int
		if err := db.QueryRowContext(ctx, `PRAGMA busy_timeout`).Scan(&timeout); err != nil {
			return err
		}
		if timeout == 0 {
			return errors.New("open SQLite with a busy timeout, such as FILE?_pragma=busy_timeout(10000)")
		}
		_, err := db.ExecContext(ctx, schema)
		return err
	case PostgreSQL:
		// Without the lock, two instances that start together can collide.
		_, err := db.ExecContext(ctx, `SELECT pg_advisory_xact_lock(0);`+schema)
		return err
	default:
		return errors.New("the Dialect must be SQLite or PostgreSQL")
	}
}

var errKeyInUse = errors.New("the key is in use")

// lock holds the key until tx ends, or returns errKeyInUse. It must come first in tx.
func (d Dialect) lock(ctx context.Context, tx *sql.Tx, client, key string) error {
	if d == SQLite {
		// A write, even of nothing, waits for the database's one write lock, as
		// BEGIN IMMEDIATE does. If tx read first, it could fail without waiting.
		_, err := tx.ExecContext(ctx, `DELETE FROM replays WHERE false`)
		return err
	}

	_, err := tx.ExecContext(ctx, `
		SET TRANSACTION ISOLATION LEVEL READ COMMITTED;        -- to see what the key's last holder wrote
		SET LOCAL lock_timeout = '5s';                         -- for the rows that an action needs
		SET LOCAL idle_in_transaction_session_timeout = '10s'; -- frees the key if this machine hangs`)
	if err != nil {
		return err
	}
	var locked bool
	err = tx.QueryRowContext(ctx, `SELECT pg_try_advisory_xact_lock(hashtext($1), hashtext($2))`, client, key).Scan(&locked)
	if err != nil {
		return err
	}
	if !locked {
		return errKeyInUse
	}
	return nil
}
