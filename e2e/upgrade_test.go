//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"orderd/internal/apitest"
)

// The file is a backup made by release one, with keys that last two centuries.
// Users have such files: never remake it, and add one for each new format.
func TestADatabaseOfFormat1StillReplays(t *testing.T) {
	d := &deployment{
		t: t, db: filepath.Join(t.TempDir(), "orderd.db"),
		clientToken:   "ord_bnaz542xhl_rph5gcg2uf6u4hwpqdj3crihae",
		operatorToken: "ord_4zeinedyg7_36ujgpuu5tgnp6i5ojdjaokg42",
	}
	must(t, os.WriteFile(d.db, []byte(readFile(t, "testdata/format1.sqlite")), 0o600))
	s := d.serve()

	const want = `{"id":"01a2915a-9190-7a08-bd71-b74c6a92175a","status":"new","created_at":"2026-12-20T02:49:21.552Z",` +
		`"updated_at":"2026-12-20T02:49:21.552Z","instrument":"US0378331005","side":"buy","amount":"100.00","currency":"EUR",` +
		`"limit_price":"1.005","metadata":{"é":[1.10,null],"a":null}}` + "\n"
	got := s.client.Post("/orders", "k",
		`{"side":"BUY","instrument":"US0378331005","amount":1e2,"currency":"EUR","limit_price":"1.005","metadata":{"é":[1.10,null],"a":null}}`)
	if !got.Want(201).Replayed() || got.Body != want {
		t.Errorf("got %v", got)
	}
	s.client.Post(got.Location()+"/cancel", "c", "").WantFirst(200)
	s.client.Get("/withdrawals/01a2915a-91a2-712d-990f-b023b2f13634").Want(200)
	s.client.Post("/orders", "new", apitest.Order).WantProblem(422, "market_closed")
	events := apitest.All[apitest.Event](s.operator, "/admin/events", "1-1797734961552")
	if len(events) != 2 || events[0].Type != "withdrawal.created" || events[1].Type != "order.cancelled" {
		t.Errorf("after the first event the feed has %v", events)
	}
}
