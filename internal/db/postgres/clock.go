package postgres

// The steady clock, now_ms(), is PostgreSQL's own clock plus an offset. The offset is
// 0 unless the deployment was copied from SQLite, whose two clocks can drift apart.

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"orderd/internal/db"
)

const (
	clockOffsetSQL = `coalesce((SELECT steady - wall FROM clock WHERE id = 1), 0)`
	wallClockSQL   = `floor(date_part('epoch', statement_timestamp()) * 1000)::bigint`
)

// Wall implements db.DB. A copy can change the offset under a running server, so
// every QueryRow and every transaction reads it again. It is therefore as fresh as
// the steady time that the caller got from one of those.
func (d *DB) Wall(steady db.Time) db.Time {
	return steady - db.Time(d.clockOffset.Load())
}

// setClock makes now_ms() go on from steady.
func setClock(ctx context.Context, tx pgx.Tx, steady db.Time) error {
	var wall db.Time
	if err := tx.QueryRow(ctx, `SELECT `+wallClockSQL).Scan(&wall); err != nil {
		return err
	}
	offset := int64(steady - wall)
	if max(offset, -offset) <= timeout.Milliseconds() {
		offset = 0 // that is only the delay between the two readings
	}
	if _, err := tx.Exec(ctx, `DELETE FROM clock`); err != nil {
		return err
	}
	// Only steady - wall is read, so the row holds the offset as steady.
	if _, err := tx.Exec(ctx, `INSERT INTO clock (id, wall, steady, behind) VALUES (1, 0, $1, 0)`, offset); err != nil {
		return err
	}
	// The offset is also written into the function, so that calling it reads no table.
	_, err := tx.Exec(ctx, fmt.Sprintf(
		`CREATE OR REPLACE FUNCTION now_ms() RETURNS bigint LANGUAGE sql STABLE AS $$ SELECT %s + %d $$`, wallClockSQL, offset))
	return err
}
