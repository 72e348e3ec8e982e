//go:build unix

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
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

// In this fixture the orders are named for what became of their events, which were
// made in this order: early (before there was a destination), delivered, bobs,
// skipped, held (and then accepted), last and waiting. All events but those of held
// and waiting have been deleted.
type fleetFixture struct {
	format, client, operator, secret string
	afterBobs, afterLast, amongGaps  string // cursors
}

func TestAFleetsBoxGoesOnWhereItStood(t *testing.T) {
	t.Parallel()
	for _, f := range []fleetFixture{{
		"format2-fleet", "ord_w5pwys6w3t_3bxmsph4nbetoveujnnjeantfy", "ord_bzeotizap2_tntdwpda2mu7f3hktqcg746ags",
		"whsec_zUgT6xGV+eMzoTWq/beO66f8e8XsuXZp7e9rHxQ8XUk=", "3-1797825763562", "7-1797825764582", "5-1797825763570-7-1",
	}, {
		"format3", "ord_i6kfmrmov5_fxf6w755q4e6voktfpig72suew", "ord_oj3g7hspid_ccwwyy43j4czqbxri64ptez5fu",
		"whsec_f5IO0kaUeM6mPTX1h0VOGzwao9NnsBx5czGNHssGraA=", "3-1797827708394", "7-1797827709409", "5-1797827708402-7-1",
	}} {
		t.Run(f.format, func(t *testing.T) { onEachFixture(t, f.format, f.client, f.operator, f.goesOn) })
	}
}

func (f fleetFixture) goesOn(t *testing.T, d *deployment) {
	want := func(got any, want string) {
		t.Helper()
		if fmt.Sprint(got) != want {
			t.Fatalf("got %v, want %s", got, want)
		}
	}
	type order struct {
		ID   string
		Name string `json:"client_order_id"`
	}
	type event struct {
		Type, Cursor string
		Data         order
	}
	names := func(events []event) (all []string) {
		for _, e := range events {
			all = append(all, e.Data.Name+strings.TrimPrefix(e.Type, "order"))
		}
		return all
	}
	d.destination("pause", "hq")
	s := d.serve()
	hq := s.awaitDestinations("it is listed", func([]standing) bool { return true })[0]
	kept := apitest.All[event](s.operator, "/admin/events", "")
	want(names(kept), "[held.created held.accepted waiting.created]")
	want(fmt.Sprint(hq.Waiting, len(hq.Held), " ", hq.Held[0].ID), "3 1 "+kept[0].Data.ID+"_order_created")
	want(names(apitest.All[event](s.client, "/events", f.amongGaps)), "[held.accepted waiting.created]")
	want(names(apitest.All[event](s.client, "/events", f.afterLast)), "[waiting.created]")
	s.operator.Get("/admin/events?cursor="+f.afterBobs).WantProblem(410, "cursor_expired")
	var history struct{ Data []event }
	s.operator.Get("/admin/orders/" + kept[0].Data.ID + "/events").Decode(&history)
	want(names(history.Data), "[held.created held.accepted]")
	retry := s.client.Post("/orders", "waiting", `{"instrument":"US0378331005","side":"buy","amount":"1.00","currency":"EUR","client_order_id":"waiting"}`)
	want(fmt.Sprint(retry.Replayed(), " ", retry.Field("id")), "true "+kept[2].Data.ID)
	s.stop()

	office := newOffice(t)
	office.with(func() { office.secrets["/hq"] = f.secret })
	d.destination("set", "hq", "--url", office.url+"/hq")
	d.destination("resume", "hq")
	s = d.serve("--ttl", "1ms", "--retain", "1ms", "--retain-open", "1ms")
	var orders []order
	apitest.Eventually(t, "what was handed on is gone", func() bool {
		orders = apitest.All[order](s.operator, "/admin/orders", "")
		return len(orders) <= 2 && s.operator.Get("/admin/events").Field("data") == "[]"
	})
	want(fmt.Sprint(len(orders), " ", orders[0].Name, " ", orders[len(orders)-1].Name), "2 skipped early")
	office.with(func() {
		want(fmt.Sprint(len(office.bodies), office.acted[kept[0].Data.ID]), "3 [order.created order.accepted]")
	})
	s.stop()

	if !strings.Contains(d.db, "://") && os.Getenv("ORDERD_TEST_POSTGRES") != "" { // a copy, too, uses no id again
		url := pgtest.URL(t)
		output(t, orderd(t, "copy", "--db", d.db, url))
		d.db = url
	}
	s = d.serve()
	s.client.Post("/orders", "new", apitest.Order).WantFirst(201)
	want(len(apitest.All[event](s.client, "/events", kept[2].Cursor)), "1")
	office.awaitEvents(4)
}
