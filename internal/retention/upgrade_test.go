package retention

import (
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"orderd/internal/db"
	"orderd/internal/testutil/pgtest"
)

// format3 returns a database that a release has stored, after running change on it.
func format3(t *testing.T, engine, change string) string {
	fixture, err := os.ReadFile("../../e2e/testdata/format3." + engine)
	if err != nil {
		t.Fatal(err)
	}
	if engine == "postgres" {
		url := pgtest.URL(t)
		conn := pgtest.Connect(t, url)
		pgtest.Exec(t, conn, string(fixture))
		pgtest.Exec(t, conn, change)
		return url
	}
	path := filepath.Join(t.TempDir(), "orderd.db")
	if err := os.WriteFile(path, fixture, 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := sql.Open("sqlite", path)
	if err != nil {
		t.Fatal(err)
	}
	_, err = file.ExecContext(t.Context(), change)
	if err := errors.Join(err, file.Close()); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestAfterAnUpgradeAnObjectThatChangedLateHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	now := db.Time(time.Now().UnixMilli())
	daysAgo := func(days time.Duration) db.Time { return now.Add(-days * day) }

	// Every event has been delivered, and all but the last are deleted.
	change := fmt.Sprintf(`
		DELETE FROM clock; DELETE FROM withdrawals; DELETE FROM undelivered; DELETE FROM events;
		UPDATE destinations SET position = 106;
		INSERT INTO events (id, type, client_id, object_id, created_at, clock_offset, data)
		VALUES (106, 'withdrawal.completed', 1, '%s', %d, 0, '{"Name":"c"}');`, numberedID(2), daysAgo(1))
	ids := map[string]string{}
	for i, w := range []struct {
		name, status, eventIDs string
		created, updated       db.Time
	}{
		{"a", "accepted", "100 105", daysAgo(9), daysAgo(2)},
		{"b", "new", "101", daysAgo(9), daysAgo(9)},
		{"c", "completed", "102 103 106", daysAgo(8), daysAgo(1)},
		{"d", "new", "104", daysAgo(7), daysAgo(7)},
	} {
		ids[w.name] = numberedID(i)
		change += fmt.Sprintf(`
			INSERT INTO withdrawals (id, client_id, status, reason, created_at, updated_at, clock_offset, amount, currency, metadata, event_ids)
			VALUES ('%s', 1, '%s', '', %d, %d, 0, '', '', '', '%s');`, ids[w.name], w.status, w.created, w.updated, w.eventIDs)
	}

	for _, engine := range []string{"sqlite", "postgres"} {
		t.Run(engine, func(t *testing.T) {
			b := openBox(t, format3(t, engine, change))
			b.ids = ids
			b.policy.Retain = 0
			b.policy.RetainOpen = 5 * day
			b.wantKept("ac", "c.completed")
			b.advance(3*day - time.Hour)
			b.wantKept("ac", "c.completed")
			b.advance(time.Hour)
			b.wantKept("c", "c.completed")
		})
	}
}

func numberedID(n int) string { return fmt.Sprintf("00000000-0000-7000-8000-%012d", n) }
