package postgres

import (
	"testing"

	"orderd/internal/testutil/pgtest"
)

// A server of format 2 knows nothing of event_ids. Whatever it changed would be missing
// from the history, and retention would not wait for its event.
func TestAServerThatOutlivesTheUpgradeChangesNothing(t *testing.T) {
	const (
		addEvent = `INSERT INTO events (type, client_id, object_id, created_at, clock_offset, data) VALUES ($1, 1, $2, 0, 0, '')`
		notNull  = "23502"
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
	if err := d.QueryRow(`SELECT id FROM next_event`).Scan(&next); next != 3 {
		t.Errorf("the next event is %d, want 3: %v", next, err)
	}
	if _, err := older.Exec(t.Context(), addEvent, "order.accepted", "kept"); sqlState(err) != notNull {
		t.Errorf("the older server's event got %v, want it refused", err)
	}
}
