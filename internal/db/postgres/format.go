package postgres

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

// migrations has, as formatN.sql, the step from format N-1 to format N. An empty
// database has format 0, and takes every step.
//
//go:embed format*.sql
var migrations embed.FS

// migrate brings the database to db.Format. Servers that start together take turns.
func migrate(ctx context.Context, tx pgx.Tx, create bool) error {
	if _, err := tx.Exec(ctx, lockExclusiveSQL, "format"); err != nil {
		return err
	}
	format, err := readFormat(ctx, tx)
	if err != nil {
		return err
	}
	switch {
	case format == db.Format:
		return nil
	case format > db.Format:
		return fmt.Errorf("the database has format %d, newer than this orderd's %d; upgrade orderd", format, db.Format)
	case format == 0 && !create:
		return errors.New("the database is empty; check --db, or run orderd serve to set it up")
	}

	for next := format + 1; next <= db.Format; next++ {
		migration, err := migrations.ReadFile(fmt.Sprintf("format%d.sql", next))
		if err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, string(migration)); err != nil {
			return fmt.Errorf("set up the database, which needs a schema that exists and the right to create tables in it: %w", err)
		}
	}
	_, err = tx.Exec(ctx, `UPDATE orderd_format SET format = $1`, db.Format)
	return err
}

// readFormat returns the database's format, which is 0 if it has no tables.
func readFormat(ctx context.Context, tx pgx.Tx) (int, error) {
	tables, err := listTables(ctx, tx)
	if err != nil {
		return 0, err
	}
	if len(tables) == 0 {
		return 0, nil
	}
	if !slices.Contains(tables, "orderd_format") {
		return 0, fmt.Errorf("the database has another program's tables, such as %q; give orderd an empty database, "+
			"or an empty schema with search_path in the URL", tables[0])
	}
	var format int
	err = tx.QueryRow(ctx, `SELECT format FROM orderd_format`).Scan(&format)
	if errors.Is(err, pgx.ErrNoRows) {
		return 0, errors.New("the database has orderd's tables but not their rows; wait until its restore or replication has finished")
	}
	return format, err
}

func listTables(ctx context.Context, tx pgx.Tx) ([]string, error) {
	rows, err := tx.Query(ctx, `SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1`)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
