package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"orderd/internal/db"
)

// maxDefaultConns lets four servers fit in PostgreSQL's default max_connections.
const maxDefaultConns = 24

// Open connects to the primary among the hosts in url, and migrates the database
// to the newest format. Only with create may the database be empty.
func Open(ctx context.Context, url string, create bool) (*DB, error) {
	d, err := openWithoutGroups(ctx, url, create)
	if err != nil {
		return nil, err
	}
	d.grouped.AddWorker(d.runGroup)
	return d, nil
}

// openWithoutGroups is Open without the worker that runs groups, so that a test can
// fill the queue first.
func openWithoutGroups(ctx context.Context, url string, create bool) (*DB, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	err = migrateAnd(ctx, config.ConnConfig, create, func(tx pgx.Tx) error {
		return choosePoolSize(ctx, tx, config)
	})
	if err != nil {
		return nil, err
	}

	d := &DB{limiter: db.NewWriteLimiter(), prologueSQL: prologueSQL()}
	if err := d.makePools(config); err != nil {
		return nil, err
	}
	d.lookups.Timeout = timeout
	d.grouped.Timeout = timeout
	d.solo.Timeout = timeout
	for range lookupWorkers {
		d.lookups.AddWorker(d.runLookups)
	}
	soloWorkers := max(1, cap(d.writers.slots)-1) // which leaves a connection for the groups
	for range soloWorkers {
		d.solo.AddWorker(d.runSolo)
	}
	return d, nil
}

// choosePoolSize sets config.MaxConns, unless the URL has. Under a low connection
// limit it takes a third, which leaves room for other servers and for commands.
func choosePoolSize(ctx context.Context, tx pgx.Tx, config *pgxpool.Config) error {
	if config.MaxConns > 0 {
		return nil
	}
	var limit int32
	err := tx.QueryRow(ctx, `SELECT least(
		(SELECT nullif(rolconnlimit, -1) FROM pg_roles WHERE rolname = session_user),
		(SELECT nullif(datconnlimit, -1) FROM pg_database WHERE datname = current_database()),
		current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int)`).Scan(&limit)
	if err != nil {
		return err
	}
	config.MaxConns = min(max(limit/3, 1), maxDefaultConns)
	return nil
}

// makePools gives a third of the connections to reads, and the rest to writes.
func (d *DB) makePools(config *pgxpool.Config) error {
	forReading := (config.MaxConns + 1) / 3
	writers, err := d.newPool(config, config.MaxConns-forReading, refuseWhileStandbyIsAway)
	if err != nil {
		return err
	}
	d.writers = writers
	if forReading == 0 {
		d.readers = writers
		return nil
	}
	d.readers, err = d.newPool(config, forReading, nil)
	if err != nil {
		writers.conns.Close()
		return err
	}
	return nil
}

// Load has fill put rows into the tables at url, which it makes if they are missing.
// All of it is one transaction. The steady clock then goes on from now.
func Load(ctx context.Context, url string, now db.Moment, fill func(tx pgx.Tx, tables []string) error) error {
	started := time.Now()
	config, err := parseURL(url)
	if err != nil {
		return err
	}
	return migrateAnd(ctx, config.ConnConfig, true, func(tx pgx.Tx) error {
		tables, err := listTables(ctx, tx)
		if err != nil {
			return err
		}
		if err := fill(tx, tables); err != nil {
			return err
		}
		s := session{ctx, tx.Conn()}
		if err := s.advanceSequences(); err != nil {
			return err
		}
		return setClock(ctx, tx, now.Steady.Add(time.Since(started)))
	})
}

// migrateAnd migrates the database and then runs fn. They share one transaction, on a
// connection of its own, which may take as long as it needs.
func migrateAnd(ctx context.Context, config *pgx.ConnConfig, create bool, fn func(pgx.Tx) error) error {
	conn, err := connectPatiently(ctx, config)
	if err != nil {
		return withAdvice(err)
	}
	defer conn.Close(ctx)

	encoding := conn.PgConn().ParameterStatus("server_encoding")
	if encoding != "UTF8" && encoding != "SQL_ASCII" {
		return fmt.Errorf("the database's encoding is %s, which cannot hold all text; create one with ENCODING 'UTF8'", encoding)
	}

	err = pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		s := session{ctx, conn}
		err := s.sendFirst(
			newStatement(`SET LOCAL statement_timeout = 0`),
			newStatement(`SET LOCAL idle_in_transaction_session_timeout = '1min'`))
		if err != nil {
			return err
		}
		if err := migrate(ctx, tx, create); err != nil {
			return err
		}
		return fn(tx)
	})
	return withAdvice(err)
}

// connectPatiently connects. At the connection limit, it waits a while for one to be free.
func connectPatiently(ctx context.Context, config *pgx.ConnConfig) (*pgx.Conn, error) {
	const retryEvery = 200 * time.Millisecond
	start := time.Now()
	for {
		conn, err := pgx.ConnectConfig(ctx, config)
		if sqlState(err) != tooManyConnections || time.Since(start) > timeout {
			return conn, err
		}
		time.Sleep(retryEvery)
	}
}
