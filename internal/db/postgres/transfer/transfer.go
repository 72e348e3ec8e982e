// Package transfer copies a deployment into PostgreSQL.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
	"orderd/internal/db/postgres"
)

const rowsPerReport = 512

// Progress is told how far the copy of a table has come.
type Progress func(table string, copied, total int64)

// Copy puts all of source into the empty database at url, in one transaction, and
// returns the number of rows. Ids are kept, so tokens, keys and cursors go on working.
// now is the source's time, from which the steady clock goes on.
func Copy(ctx context.Context, source db.Reader, now db.Moment, url string, progress Progress) (int64, error) {
	var rows int64
	err := postgres.Load(ctx, url, now, func(tx pgx.Tx, tables []string) error {
		// The copy must be the same office to its boxes, so it takes the source's secret.
		if _, err := tx.Exec(ctx, `DELETE FROM office_secret`); err != nil {
			return err
		}
		c := copier{source: source, dest: tx, progress: progress}
		for _, table := range tables {
			if table == "orderd_format" || table == "health_probe" || table == "clock" {
				continue // each database has its own
			}
			copied, err := c.copyTable(ctx, table)
			if err != nil {
				return fmt.Errorf("copy %s: %w; nothing was kept", table, err)
			}
			rows += copied
		}
		return nil
	})
	return rows, err
}

type copier struct {
	source   db.Reader
	dest     pgx.Tx
	progress Progress
}

func (c copier) copyTable(ctx context.Context, table string) (int64, error) {
	if err := c.lockEmpty(ctx, table); err != nil {
		return 0, err
	}
	var columns, identityColumns []string
	err := c.dest.QueryRow(ctx, `
		SELECT array_agg(attname::text), array_agg(attname::text) FILTER (WHERE attidentity <> '')
		FROM pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped`,
		table).Scan(&columns, &identityColumns)
	if err != nil {
		return 0, err
	}
	copied, err := c.copyRows(ctx, table, columns)
	if err != nil {
		return 0, err
	}
	// New ids must go on after the copied ones.
	for _, column := range identityColumns {
		_, err := c.dest.Exec(ctx, `SELECT setval(pg_get_serial_sequence($1, $2), max(`+column+`)) FROM `+table, table, column)
		if err != nil {
			return 0, err
		}
	}
	return copied, nil
}

// lockEmpty keeps other writers out of table, and fails if it has rows.
func (c copier) lockEmpty(ctx context.Context, table string) error {
	if _, err := c.dest.Exec(ctx, `LOCK TABLE `+table+` IN EXCLUSIVE MODE`); err != nil {
		return err
	}
	var hasRows bool
	if err := c.dest.QueryRow(ctx, `SELECT EXISTS (SELECT FROM `+table+`)`).Scan(&hasRows); err != nil {
		return err
	}
	if hasRows {
		return errors.New("the PostgreSQL database has some already; copy into an empty one")
	}
	return nil
}

// copyRows streams the source's rows into PostgreSQL's COPY.
func (c copier) copyRows(ctx context.Context, table string, columns []string) (int64, error) {
	var total int64
	if err := c.source.QueryRow(`SELECT count(*) FROM ` + table).Scan(&total); err != nil {
		return 0, err
	}
	nextRow, stop := iter.Pull(c.source.Query(`SELECT ` + strings.Join(columns, ", ") + ` FROM ` + table))
	defer stop()

	values := make([]any, len(columns))
	pointers := make([]any, len(columns))
	for i := range values {
		pointers[i] = &values[i]
	}
	var copied int64
	nextValues := func() ([]any, error) {
		row, ok := nextRow()
		if !ok {
			return nil, nil // which ends the COPY
		}
		if err := row.Scan(pointers...); err != nil {
			return nil, err
		}
		copied++
		if copied%rowsPerReport == 0 || copied == total {
			c.progress(table, copied, total)
		}
		return values, nil
	}
	if _, err := c.dest.CopyFrom(ctx, pgx.Identifier{table}, columns, pgx.CopyFromFunc(nextValues)); err != nil {
		return 0, err
	}
	if copied != total {
		return 0, fmt.Errorf("the source is damaged: it counts %d rows and has %d", total, copied)
	}
	return copied, nil
}
