package postgres

import (
	"testing"

	"orderd/internal/testutil/pgtest"
)

// A server of an older format would number no order, and leave no tombstone. Each of
// its writes names the column clock_offset of orders or withdrawals, which is gone.
func TestAServerThatOutlivesTheUpgradeChangesNothing(t *testing.T) {
	const (
		addEvent        = `INSERT INTO events (type, client_id, object_id, created_at, clock_offset, data) VALUES ($1, 1, $2, 0, 0, '')`
		undefinedColumn = "42703"
	)
	url := pgtest.URL(t)
	older := pgtest.Connect(t, url)
	for _, name := range []string{"format1.sql", "format2.sql"} {
		migration, err := migrations.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		pgtest.Exec(t, older, string(migration))
	}
	pgtest.Exec(t, older, `UPDATE orderd_format SET format = 2; INSERT INTO clients (name, role) VALUES ('a', 'client')`)
	for _, name := range []string{"kept", ""} { // and the marker of one that was deleted
		if _, err := older.Exec(t.Context(), addEvent, name, name); err != nil {
			t.Fatal(err)
		}
	}

	d := mustOpen(t, url)
	var next int64
	if err := d.QueryRow(`SELECT nextval('events_id_seq')`).Scan(&next); next != 3 {
		t.Errorf("the next event is %d, want 3: %v", next, err)
	}
	for _, table := range []string{"orders", "withdrawals"} {
		_, err := older.Exec(t.Context(), `UPDATE `+table+` SET status = 'accepted', clock_offset = 0`)
		if sqlState(err) != undefinedColumn {
			t.Errorf("the older server's change of %s got %v, want it refused", table, err)
		}
	}
}
