//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"orderd/internal/apitest"
	"orderd/internal/pgtest"
)

// onEachFixture runs a test on what a release has stored, with keys that last two
// centuries: its backup of a SQLite file, pg_dump of its copy of that, and this
// release's copy. Users have such data: never remake a fixture, and add a pair for
// each new format.
func onEachFixture(t *testing.T, format, clientToken, operatorToken string, test func(*testing.T, *deployment)) {
	file := func(t *testing.T) string {
		path := filepath.Join(t.TempDir(), "orderd.db")
		must(t, os.WriteFile(path, []byte(readFile(t, "testdata/"+format+".sqlite")), 0o600))
		return path
	}
	for name, restore := range map[string]func(*testing.T) string{
		"sqlite": file,
		"postgres": func(t *testing.T) string {
			url := pgtest.URL(t)
			pgtest.Exec(t, pgtest.Connect(t, url), readFile(t, "testdata/"+format+".postgres"))
			return url
		},
		"copied": func(t *testing.T) string {
			url := pgtest.URL(t)
			output(t, orderd(t, "copy", "--db", file(t), url))
			return url
		},
	} {
		t.Run(name, func(t *testing.T) {
			test(t, &deployment{t: t, db: restore(t), clientToken: clientToken, operatorToken: operatorToken})
		})
	}
}

func TestADatabaseOfFormat1StillReplays(t *testing.T) {
	onEachFixture(t, "format1", "ord_bnaz542xhl_rph5gcg2uf6u4hwpqdj3crihae", "ord_4zeinedyg7_36ujgpuu5tgnp6i5ojdjaokg42", format1StillReplays)
}

func format1StillReplays(t *testing.T, d *deployment) {
	s := d.serve()

	const want = `{"id":"01a2915a-9190-7a08-bd71-b74c6a92175a","status":"new","created_at":"2026-12-20T02:49:21.552Z",` +
		`"updated_at":"2026-12-20T02:49:21.552Z","instrument":"US0378331005","side":"buy","amount":"100.00","currency":"EUR",` +
		`"limit_price":"1.005","metadata":{"é":[1.10,null],"a":null}}` + "\n"
	got := s.client.Post("/orders", "k",
		`{"side":"BUY","instrument":"US0378331005","amount":1e2,"currency":"EUR","limit_price":"1.005","metadata":{"é":[1.10,null],"a":null}}`)
	if !got.Want(201).Replayed() || got.Body != want {
		t.Errorf("got %v", got)
	}
	if read := s.client.Get(got.Location()); read.Body != want {
		t.Errorf("got %v", read)
	}
	s.client.Post(got.Location()+"/cancel", "c", "").WantFirst(200)
	s.client.Get("/withdrawals/01a2915a-91a2-712d-990f-b023b2f13634").Want(200)
	s.client.Post("/orders", "new", apitest.Order).WantProblem(422, "market_closed")
	events := apitest.All[apitest.Event](s.operator, "/admin/events", "1-1797734961552")
	if len(events) != 2 || events[0].Type != "withdrawal.created" || events[1].Type != "order.cancelled" {
		t.Fatalf("after the first event the feed has %v", events)
	}
	if id := events[0].ID; id != "01a2915a-91a2-712d-990f-b023b2f13634_withdrawal_created" {
		t.Errorf("an event of format 1 has the id %q", id)
	}
}

// The fixture has a deleted order, a held withdrawal, and an order that was
// rejected with a reason.
func TestADatabaseOfFormat2StillReplaysAndDelivers(t *testing.T) {
	onEachFixture(t, "format2", "ord_lddg5fv2wq_uws4ejc3r7lkzlik3x6m5csrlk", "ord_p4ghgrk36j_g6lqwezhdjzpqj3xsaj6wiklil", func(t *testing.T, d *deployment) {
		office := newOffice(t)
		office.with(func() { office.secrets["/hq"] = "whsec_AIek6QbXTvEJC3/8GyYU5Xfji5ciuZnPIkRPyQtArDQ=" })
		d.destination("set", "hq", "--url", office.url+"/hq")
		s := d.serve()

		const body = `{"instrument":"US0378331005","side":"buy","quantity":2.50,"currency":"EUR","client_order_id":"a"}`
		const want = `{"id":"01a29249-fd8d-7000-b676-31c7d219e762","status":"new","created_at":"2026-12-20T07:10:52.301Z",` +
			`"updated_at":"2026-12-20T07:10:52.301Z","client_order_id":"a","instrument":"US0378331005","side":"buy","quantity":"2.5","currency":"EUR"}` + "\n"
		order := s.client.Post("/orders", "k", body)
		if !order.Replayed() || order.Body != want {
			t.Errorf("got %v", order)
		}
		s.client.Post("/orders", "new", body).WantProblem(422, "duplicate_client_order_id")
		rejected := s.operator.Do("PUT", "/admin"+order.Location()+"/status", `{"status":"rejected","from":"new","reason":"é"}`, "Idempotency-Key", "r")
		if !rejected.Replayed() || s.client.Get(order.Location()).Body != rejected.Body {
			t.Errorf("got %v", rejected)
		}
		s.client.Get("/events?cursor=0").WantProblem(410, "cursor_expired")

		s.awaitDestinations("nothing waits", func(all []standing) bool { return all[0].Waiting == 0 })
		office.with(func() {
			if len(office.bodies) != 1 || office.bodies["01a29249-fd89-7000-9cf7-c0d4f0f899fc_withdrawal_created"] == "" {
				t.Errorf("the office has %v, want only the event that was held", office.bodies)
			}
		})
	})
}
