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

//go:embed format*.sql
var migrations embed.FS

// migrate applies the missing migrations. Servers that start together take turns.
func migrate(ctx context.Context, tx pgx.Tx, create bool) error {
	if _, err := tx.Exec(ctx, lockAlone, "format"); err != nil {
		return err
	}
	names, err := tables(ctx, tx)
	if err != nil {
		return err
	}
	format := 0
	if slices.Contains(names, "orderd_format") {
		if err := tx.QueryRow(ctx, `SELECT format FROM orderd_format`).Scan(&format); err != nil {
			return err
		}
	}
	switch {
	case format == db.Format:
		return nil
	case format > db.Format:
		return fmt.Errorf("the database has format %d, newer than this orderd's %d; upgrade orderd", format, db.Format)
	case format < 1 && len(names) > 0:
		return fmt.Errorf("the database has another program's tables, such as %q; give orderd an empty database, "+
			"or an empty schema with search_path in the URL", names[0])
	case format < 1 && !create:
		return errors.New("the database is empty; check --db, or run orderd serve to set it up")
	}
	for ; format < db.Format; format++ {
		migration, err := migrations.ReadFile(fmt.Sprintf("format%d.sql", format+1))
		if err == nil {
			_, err = tx.Exec(ctx, string(migration))
		}
		if err != nil {
			return fmt.Errorf("set up the database, which needs a schema that exists and the right to create tables in it: %w", err)
		}
	}
	_, err = tx.Exec(ctx, `UPDATE orderd_format SET format = $1`, db.Format)
	return err
}

func tables(ctx context.Context, tx pgx.Tx) ([]string, error) {
	rows, _ := tx.Query(ctx, `SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1`)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
