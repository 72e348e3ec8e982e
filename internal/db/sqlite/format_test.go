package sqlite

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"orderd/internal/db"
)

// format1 is a copy of a database that release one made.
func format1(t *testing.T) string {
	content, err := os.ReadFile("../../../e2e/testdata/format1.sqlite")
	must(t, err)
	path := filepath.Join(t.TempDir(), "orderd.db")
	must(t, os.WriteFile(path, content, 0o600))
	return path
}

func text(t *testing.T, r db.Reader, query string) (s string) {
	t.Helper()
	must(t, r.QueryRow(query).Scan(&s))
	return s
}

func TestAMigratedDatabaseHasTheSchemaOfANewOne(t *testing.T) {
	schema, err := os.ReadFile("../../../schema.sql")
	must(t, err)
	opt := options()
	opt.Schema = string(schema)
	var got []string
	for _, path := range []string{filepath.Join(t.TempDir(), "new.db"), format1(t)} {
		all := text(t, mustOpen(t, path, opt), `SELECT group_concat(sql, char(10) ORDER BY name) FROM sqlite_schema`)
		got = append(got, regexp.MustCompile(`--.*|\s|"`).ReplaceAllString(all, ""))
	}
	if got[0] != got[1] || len(migrations()) != db.Format-1 {
		t.Errorf("new:      %s\nmigrated: %s", got[0], got[1])
	}
}

func TestMigrationsApplyOnceAndWholly(t *testing.T) {
	path := format1(t)
	with := func(use func(*conn)) {
		c, err := connect(path, "rw", nil)
		must(t, err)
		use(c)
		must(t, c.close())
	}
	const state = `SELECT (SELECT group_concat(sql) FROM sqlite_schema) || (SELECT group_concat(id) FROM orders) || user_version FROM pragma_user_version`

	var before string
	with(func(c *conn) {
		must(t, c.exec(`CREATE TABLE clock (v)`)) // in the way of the last statement
		before = text(t, c, state)
	})
	_, err := Open(path, options())
	with(func(c *conn) {
		if err == nil || text(t, c, state) != before {
			t.Fatalf("a migration that failed with %v has changed the database", err)
		}
		must(t, c.exec(`DROP TABLE clock`))
	})
	for range 2 {
		if got := text(t, mustOpen(t, path, options()), `SELECT group_concat(object_id = data ->> 'id') FROM events`); got != "1,1" {
			t.Errorf("got %s", got)
		}
	}
}

func TestNoUpgradePullsTheTablesFromUnderAnOlderServer(t *testing.T) {
	t.Parallel()
	path := format1(t)
	older, err := connect(path, "rw", nil, "journal_mode(WAL)")
	must(t, err)
	text(t, older, `SELECT id FROM orders`)
	if _, err := Open(path, options()); err == nil || err.Error() != "open "+path+": "+errUpgradeInUse.Error() {
		t.Errorf("got %v", err)
	}
	must(t, older.close())

	var all sync.WaitGroup // newer ones that start together take turns
	for range 3 {
		all.Go(func() { mustOpen(t, path, options()) })
	}
	all.Wait()
}

func TestABackupAndACopyLeaveTheFormatAsItIs(t *testing.T) {
	path := format1(t)
	must(t, Backup(t.Context(), path, path+".backup"))
	must(t, ReadAlone(path, options(), func(r db.Reader, _ db.Moment) error {
		return r.QueryRow(`SELECT client_order_id FROM orders`).Scan(new(string))
	}))
	for _, path := range []string{path, path + ".backup"} {
		if format, err := inspect(path, false); format != 1 {
			t.Errorf("%s has format %d, %v", path, format, err)
		}
	}
}

func TestAKilobyteOfMetadataGetsNoPageOfItsOwn(t *testing.T) {
	const orders = 300
	d := mustOpen(t, format1(t), options())
	must(t, d.Write(func(tx db.Tx) error {
		return tx.Exec(`WITH n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
			INSERT INTO orders SELECT NULL, printf('%036d', i), 1, 'new', '', 0, 0, '', 'US0378331005', 'buy', '1.00', '', 'EUR', '', $2 FROM n`,
			orders, strings.Repeat("x", 950))
	}))
	var each int
	must(t, d.QueryRow(`SELECT sum(pgsize) / $1 FROM dbstat WHERE name = 'orders'`, orders).Scan(&each))
	if t.Logf("%d bytes each", each); each > 2000 {
		t.Fail()
	}
}
