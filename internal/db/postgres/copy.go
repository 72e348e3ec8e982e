package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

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
// of rows. now is the source's time, from which its steady clock goes on.
func Copy(ctx context.Context, source db.Reader, now db.Moment, url string, progress Progress) (rows int64, err error) {
	started := time.Now()
	target, err := parseURL(url)
	if err != nil {
		return 0, err
	}
	err = target.setUp(ctx, func(tx pgx.Tx) error {
		if err := migrate(ctx, tx, true); err != nil {
			return err
		}
		names, err := tables(ctx, tx)
		if err != nil {
			return err
		}
		names = slices.DeleteFunc(names, func(name string) bool {
			return name == "orderd_format" || name == "health_probe" || name == "clock"
		})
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
		return setSteadyClock(ctx, tx, now.Steady.Add(time.Since(started)))
	})
	return rows, err
}

// setSteadyClock makes now_ms() go on from steady, unless it nearly does. The offset
// is written into the function, so that reading the clock reads no table.
func setSteadyClock(ctx context.Context, tx pgx.Tx, steady db.Time) error {
	const wall = `floor(date_part('epoch', statement_timestamp()) * 1000)::bigint`
	var offset int64
	err := tx.QueryRow(ctx, `INSERT INTO clock SELECT 1, now_ms(), $1::bigint, 0 WHERE abs(now_ms() - $1) > $2 RETURNING steady - wall`,
		int64(steady), deadline.Milliseconds()).Scan(&offset)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil
	} else if err == nil {
		_, err = tx.Exec(ctx, fmt.Sprintf(`CREATE OR REPLACE FUNCTION now_ms() RETURNS bigint LANGUAGE sql STABLE AS $$ SELECT %s + %d $$`, wall, offset))
	}
	return err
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
	if err := source.QueryRow(`SELECT count(*) FROM ` + table).Scan(&total); err != nil {
		return 0, err
	}
	empty, _ := tx.Query(ctx, `SELECT * FROM `+table+` LIMIT 0`) // its error comes again from Err
	fields := slices.Clone(empty.FieldDescriptions())
	if empty.Close(); empty.Err() != nil {
		return 0, empty.Err()
	}
	var columns []string
	values := make([]any, len(fields))
	dest := make([]any, len(fields))
	for i, field := range fields {
		columns, dest[i] = append(columns, field.Name), &values[i]
	}

	var chunk [][]any
	for row := range source.Query(`SELECT ` + strings.Join(columns, ", ") + ` FROM ` + table) {
		if err := row.Scan(dest...); err != nil {
			return 0, err
		}
		chunk, copied = append(chunk, slices.Clone(values)), copied+1
		if len(chunk) == chunkRows || copied >= total {
			if _, err := tx.CopyFrom(ctx, pgx.Identifier{table}, columns, pgx.CopyFromRows(chunk)); err != nil {
				return 0, err
			}
			chunk = chunk[:0]
			progress(table, copied, total)
		}
	}
	if copied != total {
		return 0, fmt.Errorf("the source is damaged: it counts %d rows and has %d", total, copied)
	}

	// New ids go on after the copied ones.
	if id := fields[0]; id.Name == "id" && id.DataTypeOID == pgtype.Int8OID {
		_, err = tx.Exec(ctx, `SELECT setval(pg_get_serial_sequence($1, 'id'), max(id)) FROM `+table, table)
	}
	return copied, err
}
