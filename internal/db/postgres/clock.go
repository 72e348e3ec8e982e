package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

// offset is how far now_ms() is ahead of the database's own time. Only a copy sets
// it. One may come until the database has a client, so till then it is read anew.
func (d *DB) offset() (offset db.Time, _ error) {
	if final := d.finalOffset.Load(); final != nil {
		return *final, nil
	}
	var final bool
	err := d.QueryRow(`SELECT coalesce(max(steady - wall), 0), EXISTS (SELECT FROM clients) FROM clock`).Scan(&offset, &final)
	if err == nil && final {
		d.finalOffset.Store(new(offset))
	}
	return offset, err
}

// Wall implements db.DB.
func (d *DB) Wall(steady db.Time) db.Time {
	offset, _ := d.offset() // none, if it was never read and cannot be now
	return steady - offset
}

// Load has fill put rows into the tables at url, in one transaction, which makes
// them if they are missing. The steady clock then goes on from now.
func Load(ctx context.Context, url string, now db.Moment, fill func(tx pgx.Tx, tables []string) error) error {
	started := time.Now()
	config, err := parseURL(url)
	if err != nil {
		return err
	}
	return setUp(ctx, config, true, func(tx pgx.Tx) error {
		names, err := tables(ctx, tx)
		if err == nil {
			err = fill(tx, names)
		}
		if err != nil {
			return err
		}
		return setClock(ctx, tx, now.Steady.Add(time.Since(started)))
	})
}

// setClock makes now_ms() go on from steady, or from the database's own time if
// that is near. The offset is written into it, so that it reads no table.
func setClock(ctx context.Context, tx pgx.Tx, steady db.Time) error {
	const wall = `floor(date_part('epoch', statement_timestamp()) * 1000)::bigint`
	var offset int64
	err := tx.QueryRow(ctx, `SELECT CASE WHEN abs($1 - now) > $2 THEN $1 - now ELSE 0 END FROM (SELECT `+wall+` AS now) t`,
		int64(steady), deadline.Milliseconds()).Scan(&offset)
	if err == nil {
		_, err = tx.Exec(ctx, fmt.Sprintf(`DELETE FROM clock; INSERT INTO clock VALUES (1, 0, %[2]d, 0);
			CREATE OR REPLACE FUNCTION now_ms() RETURNS bigint LANGUAGE sql STABLE AS $$ SELECT %[1]s + %[2]d $$`, wall, offset))
	}
	return err
}
