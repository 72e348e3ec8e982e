package postgres

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
)

var (
	//go:embed format1.sql
	format1 string
	//go:embed format2.sql
	format2 string
	//go:embed format3.sql
	format3 string
)

// migrations takes an empty database through every format, in step with SQLite's.
func migrations() []string { return []string{format1, format2, format3} }

// migrate applies the missing migrations. Servers that start together take turns.
func migrate(ctx context.Context, tx pgx.Tx, create bool) error {
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext('format'))`); err != nil {
		return err
	}
	names, err := tables(ctx, tx)
	if err != nil {
		return err
	}
	format, newest := 0, len(migrations())
	if slices.Contains(names, "orderd_format") {
		if err := tx.QueryRow(ctx, `SELECT format FROM orderd_format`).Scan(&format); err != nil {
			return err
		}
	}
	switch {
	case format == newest:
		return nil
	case format > newest:
		return fmt.Errorf("the database has format %d, newer than this orderd's %d; upgrade orderd", format, newest)
	case format < 1 && len(names) > 0:
		return fmt.Errorf("the database has another program's tables, such as %q; give orderd an empty database, "+
			"or an empty schema with search_path in the URL", names[0])
	case format < 1 && !create:
		return errors.New("the database is empty; check --db, or run orderd serve to set it up")
	}
	for _, migration := range migrations()[format:] {
		if _, err := tx.Exec(ctx, migration); err != nil {
			return fmt.Errorf("set up the database, which needs a schema that exists and the right to create tables in it: %w", err)
		}
	}
	_, err = tx.Exec(ctx, `UPDATE orderd_format SET format = $1`, newest)
	return err
}

func tables(ctx context.Context, tx pgx.Tx) ([]string, error) {
	rows, _ := tx.Query(ctx, `SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1`)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
