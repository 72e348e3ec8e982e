//go:build unix

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"orderd/internal/testutil/apitest"
)

// The fixture format4 is an office, and format4-box is its box "north". The office was
// backed up when it had its client's order "own", and the box's order "filled" as new.
// After that it filled this order and took "forgotten". The box then took "waiting" offline.
const (
	format4Client      = "ord_5uhqvxfsfp_rekb3gaanaowbth6qduuccx274"
	format4Operator    = "ord_2l7y34m7hq_vluvyvwr5i7r4zisnfcivqbzwb"
	format4Box         = "ord_52i65nyq4a_ukaultokps2sz3xunvcf7ai6gy"
	format4BoxClient   = "ord_meybltdgsm_23znaewachtlywr2iskgfwveaf"
	format4BoxOperator = "ord_nm5wwm5ff3_p25md4tjbqpwisrax5guksbewn"
)

func TestAnOfficeAndABoxOfFormat4StillReplayAndSync(t *testing.T) {
	t.Parallel()
	onEachFixture(t, "format4", format4Client, format4Operator, func(t *testing.T, d *deployment) {
		head := d.serve()
		wantStoredReplay(t, head.client, "own")
		wantOrders(t, head.operator, "2", "own:new") // a released cursor

		box := &deployment{t: t, db: filepath.Join(t.TempDir(), "box.db"), clientToken: format4BoxClient, operatorToken: format4BoxOperator}
		must(t, os.WriteFile(box.db, []byte(readFile(t, "testdata/format4-box.sqlite")), 0o600))
		join := orderd(t, "office", "join", head.client.URL, "--token-file", "-", "--db", box.db)
		join.Stdin = strings.NewReader(format4Box)
		output(t, join)
		branch := box.serve()
		waiting := wantStoredReplay(t, branch.client, "waiting")

		// The office takes "filled" back only if it can still verify its stored proof.
		wantOrders(t, head.operator, "", "waiting:new forgotten:new filled:filled own:new")
		head.operator.Put("/admin"+waiting.Location()+"/status", `{"status":"accepted"}`).Want(200)
		wantOrders(t, branch.operator, "", "waiting:accepted forgotten:new filled:filled")
	})
}

// wantStoredReplay retries the order that the fixture has under a name.
func wantStoredReplay(t *testing.T, client apitest.Caller, name string) apitest.Answer {
	t.Helper()
	body := fmt.Sprintf(`{"instrument":"US0378331005","side":"buy","amount":"1.00","currency":"EUR","client_order_id":%q}`, name)
	retry := client.Post("/orders", name, body).Want(201)
	if !retry.Replayed() {
		t.Fatalf("got %v, want a replay", retry)
	}
	return retry
}

// wantOrders waits until the list that follows a cursor has these names and statuses.
func wantOrders(t *testing.T, operator apitest.Caller, cursor, want string) {
	t.Helper()
	type order struct {
		Name   string `json:"client_order_id"`
		Status string
	}
	apitest.Eventually(t, "the orders are "+want, func() bool {
		var got []string
		for _, o := range apitest.All[order](operator, "/admin/orders", cursor) {
			got = append(got, o.Name+":"+o.Status)
		}
		return strings.Join(got, " ") == want
	})
}
