//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

func TestThreeServersOneKilledAndAReader(t *testing.T) {
	d := deploy(t, pgtest.URL(t))
	servers := []*server{d.serve(), d.serve(), d.serve()}
	var seen []string
	var loadEnded atomic.Bool
	followed := make(chan struct{})
	go func() {
		defer close(followed)
		for i, cursor := 0, ""; i < 100_000; i++ {
			last := loadEnded.Load()
			got := servers[i%3].operator.Get("/admin/events?limit=500&wait=1&cursor=" + cursor)
			var page struct {
				Data []apitest.Event
				Next string
			}
			if got.Status != 200 || json.Unmarshal([]byte(got.Body), &page) != nil {
				continue
			}
			for _, e := range page.Data {
				seen = append(seen, e.Cursor)
			}
			if cursor = page.Next; last && len(page.Data) == 0 {
				return
			}
		}
	}()
	stop := d.load(servers...)
	d.awaitAcks(400)
	servers[1].kill()
	d.awaitAcks(400)
	stop()
	d.audit(servers[0])
	loadEnded.Store(true)
	<-followed

	var all []string
	for _, e := range apitest.All[apitest.Event](servers[2].operator, "/admin/events", "") {
		all = append(all, e.Cursor)
	}
	if !slices.Equal(seen, all) {
		t.Errorf("the reader saw %d events of %d", len(seen), len(all))
	}
}

func TestServersHearOfEachOthersWrites(t *testing.T) {
	d := deploy(t, pgtest.URL(t))
	a, b := d.serve(), d.serve()
	reader := inBackground(func() apitest.Answer { return a.operator.Get("/admin/events?wait=30") })
	a.awaitMetric("orderd_waiting_feed_readers 1")
	if id := d.send(b.client, "k").Want(201).Field("id"); !strings.Contains((<-reader).Body, id) {
		t.Error("the reader did not hear of the order")
	}
	a.operator.Put("/admin/market", `{"open":false}`).Want(200)
	b.client.Post("/orders", "k2", apitest.Order).WantProblem(422, "market_closed")
}

// cluster is a PostgreSQL server of the test's own.
type cluster struct {
	t         *testing.T
	dir, port string
}

func startCluster(t *testing.T, primaryPort ...string) cluster {
	pgtest.Require(t)
	dir, err := os.MkdirTemp("", "orderd-postgres-") // where another user can reach it
	must(t, err)
	c := cluster{t, dir, unusedLowPort(t)}
	t.Cleanup(func() {
		_ = exec.Command("../scripts/postgres", "ctl", dir, "stop", "-m", "immediate").Run() // it may be dead already
		os.RemoveAll(dir)
	})
	output(t, exec.Command("../scripts/postgres", append([]string{"start", dir, c.port}, primaryPort...)...))
	return c
}

// unusedLowPort is below the ports that the system hands out. One of those could go to
// another test's socket while a cluster is being made, or is stopped.
func unusedLowPort(t *testing.T) string {
	for range 100 {
		port := strconv.Itoa(10_000 + rand.IntN(10_000))
		free, err := net.Listen("tcp", "127.0.0.1:"+port)
		if err == nil {
			must(t, free.Close())
			return port
		}
	}
	t.Fatal("no port is free")
	return ""
}

func (c cluster) ctl(args ...string) {
	output(c.t, exec.Command("../scripts/postgres", append([]string{"ctl", c.dir}, args...)...))
}

// kill sends SIGKILL to the server and each of its processes.
func (c cluster) kill() {
	pid, _, _ := strings.Cut(readFile(c.t, c.dir+"/data/postmaster.pid"), "\n")
	output(c.t, shell(c.t, "", `kill -STOP $pid; kill -KILL $(pgrep -P $pid) $pid || true`, "pid="+pid))
	must(c.t, os.Remove(c.dir+"/data/postmaster.pid")) // or pg_ctl would signal whoever has the id next
}

func urlOf(clusters ...cluster) string {
	var hosts []string
	for _, c := range clusters {
		hosts = append(hosts, "127.0.0.1:"+c.port)
	}
	return "postgres://postgres@" + strings.Join(hosts, ",") + "/postgres?sslmode=disable"
}

func startPair(t *testing.T) (primary, standby cluster) {
	primary = startCluster(t)
	standby = startCluster(t, primary.port)
	conn := pgtest.Connect(t, urlOf(primary))
	pgtest.Exec(t, conn, `ALTER SYSTEM SET synchronous_standby_names = '*'`)
	primary.ctl("reload")
	apitest.Eventually(t, "the standby is synchronous", func() bool {
		return conn.QueryRow(t.Context(), `SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'`).Scan(new(int)) == nil
	})
	return primary, standby
}

func TestFailoverToASynchronousStandby(t *testing.T) {
	primary, standby := startPair(t)
	wantFailure(t, orderd(t, "--db", urlOf(standby), "--addr", "127.0.0.1:0"), "standby")
	d := deploy(t, urlOf(standby, primary))
	s := d.serve()
	stop := d.load(s)
	d.awaitAcks(500)

	primary.kill()
	s.client.Get("/healthz").WantProblem(503, "unavailable")
	standby.ctl("promote", "-w")
	d.awaitAcks(500)
	stop()
	s.client.Get("/healthz").Want(200)
	d.audit(s)
}

func TestFailoverToAnAsynchronousStandbyForgetsOrdersWithTheirKeys(t *testing.T) {
	t.Parallel()
	primary := startCluster(t)
	d, o := deploy(t, urlOf(primary)), newOffice(t)
	o.subscribe(d, "hq", o.url)
	awaitDelivery := func(a apitest.Answer) {
		apitest.Eventually(t, "the order is delivered", func() (done bool) {
			o.with(func() { done = len(o.acted[a.Field("id")]) == 1 })
			return done
		})
	}
	s := d.serve()
	kept := d.send(s.client, "kept").WantFirst(201)
	s.stop()
	standby := startCluster(t, primary.port)
	standby.ctl("stop")

	d.db = urlOf(standby, primary)
	s = d.serve()
	var lost apitest.Answer
	for i := range 100 { // so the sender is beyond the ids that the standby will give
		lost = s.client.Post("/orders", fmt.Sprint(i), bodyFor(fmt.Sprint(i))).WantFirst(201)
	}
	awaitDelivery(lost)
	primary.kill()
	output(t, exec.Command("../scripts/postgres", "start", standby.dir, standby.port))
	standby.ctl("promote", "-w")
	apitest.Eventually(t, "it has recovered", func() bool { return s.client.Get("/healthz").Status == 200 })

	d.send(s.client, "kept").WantReplayOf(kept)
	s.client.Get(lost.Location()).WantProblem(404, "not_found")
	awaitDelivery(d.send(s.client, "99").WantFirst(201))
	d.audit(s)
}

func TestWhatTheStandbyLacksIsNeverAcknowledged(t *testing.T) {
	t.Parallel()
	primary, standby := startPair(t)
	d := deploy(t, urlOf(primary)+"&pool_max_conns=3")
	s := d.serve()
	first := d.send(s.client, "first").WantFirst(201)
	standby.ctl("stop")

	// Had the first try's COMMIT been cancelled, the second would replay it.
	for range 2 {
		d.send(s.client, "k").WantProblem(503, "unavailable")
	}
	// Reads go on, and no further session is left waiting.
	d.send(s.client, "first").WantReplayOf(first)
	if events := apitest.All[apitest.Event](s.operator, "/admin/events", ""); len(events) != 1 {
		t.Errorf("the feed has %v", events)
	}
	for round := range 2 {
		for _, a := range apitest.Together(20, func(i int) apitest.Answer { return d.send(s.client, fmt.Sprint(round, "-", i)) }) {
			a.WantProblem(503, "unavailable")
		}
	}
	var stuck int
	must(t, pgtest.Connect(t, urlOf(primary)).QueryRow(t.Context(), `SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'`).Scan(&stuck))
	if stuck > 2 {
		t.Errorf("%d sessions wait for the standby, and the server has 2 for writing", stuck)
	}
	s.client.Get("/orders").Want(200)

	output(t, exec.Command("../scripts/postgres", "start", standby.dir, standby.port))
	apitest.Eventually(t, "it has recovered", func() bool { return s.client.Get("/healthz").Status == 200 })
	d.audit(s)
}

func TestCopyMovesADeployment(t *testing.T) {
	dest := pgtest.URL(t)
	d := deploySQLite(t)
	s := d.serve()
	stop := d.load(s)
	d.awaitAcks(1100) // more than two chunks
	stop()
	d.audit(s)
	const odd = `{"amount":1,"currency":"EUR","metadata":{"a":"\u0000é😀","n":1.10}}`
	bob := s.client
	bob.Token = output(t, orderd(t, "token", "add", "bob", "--db", d.db))
	s.operator.Put("/admin/instruments/DE0007164600", `{"tradable":false}`).Want(200)
	events := apitest.All[apitest.Event](s.operator, "/admin/events", "")
	withdrawal := bob.Post("/withdrawals", "w", odd).WantFirst(201)

	wantFailure(t, orderd(t, "copy", "--db", d.db, dest), "stop its server")
	s.stop()

	// A row that PostgreSQL refuses, in a late table, must undo everything.
	_, err := d.sqlite().Exec(`INSERT INTO request_replays VALUES (-1, 1, char(0), '', '', '', 0, '', '', 0, 0)`)
	must(t, err)
	wantFailure(t, orderd(t, "copy", "--db", d.db, dest), "nothing was kept")
	wantFailure(t, orderd(t, "token", "list", "--db", dest), "empty")
	_, err = d.sqlite().Exec(`DELETE FROM request_replays WHERE id = -1`)
	must(t, err)

	output(t, orderd(t, "copy", "--db", d.db, dest))
	wantFailure(t, orderd(t, "copy", "--db", d.db, dest), "empty one")
	wantSameColumns(t, d, dest)

	d.db = dest
	s = d.serve()
	bob.URL = s.client.URL
	bob.Post("/withdrawals", "w", odd).WantReplayOf(withdrawal)
	if bob.Get(withdrawal.Location()).Body != withdrawal.Body || s.operator.Get("/admin/instruments/DE0007164600").Field("tradable") != "false" {
		t.Error("the withdrawal or the closure was not kept")
	}
	order := d.send(s.client, "new").WantFirst(201)
	after := apitest.All[apitest.Event](s.operator, "/admin/events", events[len(events)-1].Cursor)
	if len(after) != 2 || after[0].Data.ID != withdrawal.Field("id") || after[1].Data.ID != order.Field("id") {
		t.Errorf("after the old cursor the feed has %v", after)
	}
	output(t, orderd(t, "token", "add", "carol", "--db", dest))
	d.audit(s)
}

// wantSameColumns fails when one schema has gained something and the other not.
// Each database keeps its clock and its sequences in its own way.
func wantSameColumns(t *testing.T, d *deployment, postgresURL string) {
	var inSQLite, inPostgres string
	must(t, d.sqlite().QueryRow(`SELECT group_concat(t.name || '.' || c.name, ' ' ORDER BY t.name, c.name)
		FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table' AND t.name NOT IN ('clock', 'sqlite_sequence')`).Scan(&inSQLite))
	must(t, pgtest.Connect(t, postgresURL).QueryRow(t.Context(), `
		SELECT string_agg(table_name || '.' || column_name, ' ' ORDER BY table_name, column_name)
		FROM information_schema.columns WHERE table_schema = current_schema() AND table_name NOT IN ('clock', 'orderd_format')`).Scan(&inPostgres))
	if inSQLite != inPostgres {
		t.Errorf("SQLite:     %s\nPostgreSQL: %s", inSQLite, inPostgres)
	}
}
