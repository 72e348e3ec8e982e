// Package transfer moves a deployment into PostgreSQL.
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

const progressRows = 512 // between two reports

// Progress hears how far the copy of a table is.
type Progress func(table string, copied, total int64)

// Copy puts all of source into the empty database at url, in one transaction.
// Ids are kept, so tokens, keys and cursors go on working. It returns the number
// of rows. now is the source's time, from which its steady clock goes on.
func Copy(ctx context.Context, source db.Reader, now db.Moment, url string, progress Progress) (rows int64, err error) {
	err = postgres.Load(ctx, url, now, func(tx pgx.Tx, tables []string) error {
		for _, table := range tables {
			if table == "orderd_format" || table == "health_probe" || table == "clock" {
				continue // each database has its own
			}
			n, err := copyTable(ctx, source, tx, table, progress)
			if err != nil {
				return fmt.Errorf("copy %s: %w; nothing was kept", table, err)
			}
			rows += n
		}
		// No id of an event is used again, even if it was deleted.
		_, err := tx.Exec(ctx, `SELECT setval('events_id_seq', nullif(greatest(max(deleted_event), (SELECT max(id) FROM events)), 0)) FROM clients`)
		return err
	})
	return rows, err
}

func copyTable(ctx context.Context, source db.Reader, tx pgx.Tx, table string, progress Progress) (copied int64, err error) {
	if _, err := tx.Exec(ctx, `LOCK TABLE `+table+` IN EXCLUSIVE MODE`); err != nil {
		return 0, err
	}
	var used bool
	var columns, serials []string
	err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM `+table+`), array_agg(attname::text), array_agg(attname::text) FILTER (WHERE attidentity <> '')
		FROM pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped`, table).Scan(&used, &columns, &serials)
	if err != nil {
		return 0, err
	} else if used {
		return 0, errors.New("the PostgreSQL database has some already; copy into an empty one")
	}
	var total int64
	if err := source.QueryRow(`SELECT count(*) FROM ` + table).Scan(&total); err != nil {
		return 0, err
	}
	values, dest := make([]any, len(columns)), make([]any, len(columns))
	for i := range values {
		dest[i] = &values[i]
	}
	next, stop := iter.Pull(source.Query(`SELECT ` + strings.Join(columns, ", ") + ` FROM ` + table))
	defer stop()
	_, err = tx.CopyFrom(ctx, pgx.Identifier{table}, columns, pgx.CopyFromFunc(func() ([]any, error) {
		row, ok := next()
		if !ok {
			return nil, nil
		}
		if copied++; copied%progressRows == 0 || copied == total {
			progress(table, copied, total)
		}
		return values, row.Scan(dest...)
	}))
	if err == nil && copied != total {
		err = fmt.Errorf("the source is damaged: it counts %d rows and has %d", total, copied)
	}
	for i := 0; i < len(serials) && err == nil; i++ { // new ids go on after the copied ones
		_, err = tx.Exec(ctx, `SELECT setval(pg_get_serial_sequence($1, $2), max(`+serials[i]+`)) FROM `+table, table, serials[i])
	}
	return copied, err
}
