//go:build unix

package e2e

// What the operator of a PostgreSQL server does to it: move it, publish it, limit it.

import (
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

// awaitTrue waits until a query's one value is true.
func awaitTrue(t *testing.T, conn *pgx.Conn, what, query string) {
	t.Helper()
	apitest.Eventually(t, what, func() bool {
		var holds bool
		must(t, conn.QueryRow(t.Context(), query).Scan(&holds))
		return holds
	})
}

func TestAMoveByLogicalReplicationUnderARunningServerLosesNoOrder(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	apitest.NeedProgram(t, "pg_dump")
	apitest.NeedProgram(t, "psql")
	source, target := startCluster(t), startCluster(t)
	pgtest.Exec(t, pgtest.Connect(t, urlOf(source)), `ALTER SYSTEM SET wal_level = logical`)
	source.ctl("restart", "-w", "-l", source.dir+"/log")
	from, to := pgtest.Connect(t, urlOf(source)), pgtest.Connect(t, urlOf(target))

	d, receiver := deploy(t, urlOf(source, target)), newOffice(t)
	receiver.subscribe(d, "hq", receiver.url)
	s := d.serve("--ttl", "1s", "--retain", "1s")
	for i := range 20 {
		d.send(s.client, fmt.Sprint("before-", i)).WantFirst(201)
	}
	// With no row left to collide with, nothing would fail if ids were used again.
	awaitTrue(t, from, "the events and keys are deleted", `SELECT NOT EXISTS (SELECT FROM events UNION SELECT FROM request_replays)`)

	output(t, shell(t, "", `set -o pipefail; pg_dump --schema-only "$from" | psql -q -v ON_ERROR_STOP=1 "$to"`,
		"from="+urlOf(source), "to="+urlOf(target)))
	pgtest.Exec(t, from, `CREATE PUBLICATION move FOR ALL TABLES`)
	pgtest.Exec(t, to, `CREATE SUBSCRIPTION move CONNECTION '`+urlOf(source)+`' PUBLICATION move`)
	awaitTrue(t, to, "the tables are copied", `SELECT bool_and(srsubstate IN ('s', 'r')) FROM pg_subscription_rel`)
	pgtest.Exec(t, to, `DROP SUBSCRIPTION move`)
	pgtest.Exec(t, from, `ALTER SYSTEM SET default_transaction_read_only = on`)
	source.ctl("reload")
	awaitTrue(t, to, "the server has moved", `SELECT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = 'orderd')`)

	var last string
	for i := range 10 {
		last = d.send(s.client, fmt.Sprint("after-", i)).WantFirst(201).Field("id")
	}
	receiver.awaitEvents(30)
	// The source still answers, but it must no longer be read.
	if orders := apitest.All[apitest.Object](s.client, "/orders", ""); len(orders) != 30 || orders[0].ID != last {
		t.Errorf("the list has %v, want 30 orders of which %s is the first", orders, last)
	}
	output(t, orderd(t, "token", "add", "--db", d.db, "bob"))
}

func TestADatabaseWhoseTablesAreAllPublishedIsSetUpAndUpgraded(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	url, adminURL, name := pgtest.Database(t)
	admin := pgtest.Connect(t, adminURL)
	pgtest.Exec(t, admin, `CREATE PUBLICATION everything FOR ALL TABLES`)
	for _, fixture := range []string{"empty", "format1", "format2", "format3"} {
		t.Run(fixture, func(t *testing.T) {
			pgtest.Exec(t, admin, `CREATE SCHEMA `+fixture+` AUTHORIZATION `+name)
			inSchema := url + "&search_path=" + fixture
			conn := pgtest.Connect(t, inSchema)
			if fixture != "empty" {
				pgtest.Exec(t, conn, readFile(t, "testdata/"+fixture+".postgres"))
			}
			output(t, orderd(t, "token", "add", "--db", inSchema, "carol"))

			var keyless []string
			must(t, pgtest.Connect(t, inSchema).QueryRow(t.Context(), `
				SELECT array_agg(relname::text) FROM pg_class
				WHERE relnamespace = current_schema()::regnamespace AND relkind = 'r'
				AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)`).Scan(&keyless))
			if len(keyless) > 0 {
				t.Errorf("%v have no primary key, so a publication forbids changing their rows", keyless)
			}
		})
	}
}

// placeAndCancel has 40 orders placed and then cancelled at once. Each cancel takes
// a connection of its own, if it can get one.
func placeAndCancel(t *testing.T, s *server, round int) {
	t.Helper()
	orders := apitest.Together(40, func(i int) apitest.Answer {
		return s.client.Post("/orders", fmt.Sprint("place-", round, "-", i), apitest.Order)
	})
	for _, order := range orders {
		order.Want(201)
	}
	cancels := apitest.Together(40, func(i int) apitest.Answer {
		return s.client.Post(orders[i].Location()+"/cancel", fmt.Sprint("cancel-", round, "-", i), "")
	})
	for _, cancel := range cancels {
		cancel.Want(200)
	}
}

func TestServersAndCommandsMakeDoWithARolesConnectionLimit(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	url, adminURL, role := pgtest.Database(t)
	admin := pgtest.Connect(t, adminURL)
	d := deploy(t, url)

	t.Run("the default pools leave room for a command", func(t *testing.T) {
		d.t = t
		pgtest.Exec(t, admin, `ALTER ROLE `+role+` CONNECTION LIMIT 20`)
		placeAndCancel(t, d.serve(), 1)
		placeAndCancel(t, d.serve(), 2)
		output(t, orderd(t, "token", "list", "--db", url))
	})
	t.Run("a pool that is too large waits for the connections that it has", func(t *testing.T) {
		d.t = t
		pgtest.Exec(t, admin, `ALTER ROLE `+role+` CONNECTION LIMIT 4`)
		placeAndCancel(t, d.serve("--db", url+"&pool_max_conns=24"), 3)
	})
	t.Run("an error names the limit", func(t *testing.T) {
		pgtest.Exec(t, admin, `ALTER ROLE `+role+` CONNECTION LIMIT 0`)
		wantFailure(t, orderd(t, "token", "list", "--db", url), "CONNECTION LIMIT")
	})
}

func TestInAReadOnlyDatabaseOnlyWritesFail(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	const setting = "default_transaction_read_only"
	url, adminURL, name := pgtest.Database(t)
	admin := pgtest.Connect(t, adminURL)
	d := deploy(t, url)
	running := d.serve()
	first := d.send(running.client, "first").WantFirst(201)

	pgtest.Exec(t, admin, `ALTER DATABASE `+name+` SET `+setting+` = on`)
	pgtest.Exec(t, admin, `SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = '`+name+`'`)
	apitest.Eventually(t, "reads work again", func() bool { return running.client.Get("/orders").Status == 200 })

	for _, s := range []*server{running, d.serve()} {
		if refused := d.send(s.client, "second").WantProblem(503, "unavailable"); !strings.Contains(refused.Body, setting) {
			t.Errorf("got %v, want the setting named", refused)
		}
		d.send(s.client, "first").WantReplayOf(first)
		s.client.Get(first.Location()).Want(200)
		s.client.Get("/events").Want(200)
	}
	output(t, orderd(t, "token", "list", "--db", url))
	wantFailure(t, orderd(t, "token", "add", "--db", url, "bob"), setting)

	pgtest.Exec(t, admin, `ALTER DATABASE `+name+` RESET `+setting)
	apitest.Eventually(t, "writes work again", func() bool { return d.send(running.client, "second").Status == 201 })
	d.audit(running)
}

func TestTheFeedFetchesAboutWhatItReturns(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	const orders, size = 100, 60_000
	d := deploy(t, pgtest.URL(t))
	var fetched atomic.Int64
	s := d.serveThrough(untouched, func(to io.Writer) io.Writer {
		return writerFunc(func(p []byte) (int, error) {
			fetched.Add(int64(len(p)))
			return to.Write(p)
		})
	})
	for i := range orders {
		s.client.Post("/orders", fmt.Sprint(i), bodyFor(strings.Repeat("x", size))).Want(201)
	}

	fetched.Store(0)
	if events := apitest.All[apitest.Event](s.client, "/events", ""); len(events) != orders {
		t.Fatalf("the feed has %d events, want %d", len(events), orders)
	}
	if got := fetched.Load(); got > orders*size*11/10 {
		t.Errorf("%d bytes were fetched to return %d", got, orders*size)
	}
}
