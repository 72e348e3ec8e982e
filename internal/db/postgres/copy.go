package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"orderd/internal/db"
)

// chunkRows are sent at a time. With 64 KiB bodies that is at most some 35 MB.
const chunkRows = 512

// Progress hears how far the copy of a table is.
type Progress func(table string, copied, total int64)

// Copy puts all of source into the empty database at url, in one transaction.
// Ids are kept, so tokens, keys and cursors go on working. It returns the number
// of rows.
func Copy(ctx context.Context, source db.Reader, url string, progress Progress) (rows int64, err error) {
	config, err := parseURL(url)
	if err != nil {
		return 0, err
	}
	err = setUp(ctx, config, func(tx pgx.Tx) error {
		if err := migrate(ctx, tx, true); err != nil {
			return err
		}
		names, err := tables(ctx, tx)
		if err != nil {
			return err
		}
		names = slices.DeleteFunc(names, func(name string) bool { return name == "orderd_format" || name == "health_probe" })
		for _, table := range names {
			if err := requireEmpty(ctx, tx, table); err != nil {
				return err
			}
		}
		for _, table := range names {
			n, err := copyTable(ctx, source, tx, table, progress)
			if err != nil {
				return fmt.Errorf("copy %s: %w; nothing was kept", table, err)
			}
			rows += n
		}
		return nil
	})
	return rows, err
}

func requireEmpty(ctx context.Context, tx pgx.Tx, table string) error {
	if _, err := tx.Exec(ctx, `LOCK TABLE `+table+` IN EXCLUSIVE MODE`); err != nil {
		return err
	}
	var used bool
	if err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM `+table+`)`).Scan(&used); err != nil || !used {
		return err
	}
	return fmt.Errorf("the PostgreSQL database already has %s; copy into an empty one", table)
}

func copyTable(ctx context.Context, source db.Reader, tx pgx.Tx, table string, progress Progress) (copied int64, err error) {
	var total int64
	if err := source.Query(`SELECT count(*) FROM ` + table).Scan(&total); err != nil {
		return 0, err
	}
	described, err := tx.Prepare(ctx, "", `SELECT * FROM `+table)
	if err != nil {
		return 0, err
	}
	var columns []string
	row := make([]any, len(described.Fields))
	dest := make([]any, len(row))
	for i, field := range described.Fields {
		columns, dest[i] = append(columns, field.Name), &row[i]
	}

	var chunk [][]any
	var sendErr error
	send := func() bool {
		_, sendErr = tx.CopyFrom(ctx, pgx.Identifier{table}, columns, pgx.CopyFromRows(chunk))
		copied, chunk = copied+int64(len(chunk)), chunk[:0]
		progress(table, copied, total)
		return sendErr == nil
	}
	err = source.Query(`SELECT `+strings.Join(columns, ", ")+` FROM `+table)(func() bool {
		chunk = append(chunk, slices.Clone(row))
		return len(chunk) < chunkRows || send()
	}, dest...)
	if err != nil || sendErr != nil || len(chunk) > 0 && !send() {
		return 0, errors.Join(err, sendErr)
	}

	// New ids go on after the copied ones.
	if id := described.Fields[0]; id.Name == "id" && id.DataTypeOID == pgtype.Int8OID {
		_, err = tx.Exec(ctx, `SELECT setval(pg_get_serial_sequence($1, 'id'), max(id)) FROM `+table, table)
	}
	return copied, err
}
