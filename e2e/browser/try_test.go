//go:build unix

package browser

import (
	"net/http"
	"net/url"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"orderd/internal/testutil/apitest"
)

func TestEachSituationShowsItsRuleAndCountsWhatTheServerMade(t *testing.T) {
	b := newTab(t)
	s := demo(t)
	b.open(s.link)
	b.see("#own-orders", "No orders yet")
	b.count("#real", 0)
	want(t, "the address", eval[string](b, `location.href`), s.url+"/")

	// Each situation has a key of its own, since a demo's keys are short-lived.
	sent, made := 0, 0
	for _, c := range []struct {
		situation, verdict, answers string
		sent, made                  int
	}{
		{"send", "A new key, so a new order", "201 created", 1, 1},
		{"lose", "Rule 1 The retry got", "no answer 201 replayed", 2, 1},
		{"reorder", "Rule 1 Other bytes", "201 created 201 replayed", 2, 1},
		{"amount", "Rule 2", "201 created 422 mismatch", 2, 1},
		{"endpoint", "Rule 3", "201 created 422 mismatch", 2, 1},
		{"other", "Rule 4", "201 created 201 created", 2, 2},
		{"market", "Rule 6 A refusal leaves", "200 done 422 refused 200 done 201 created", 2, 1},
		{"race", "Rule 5", "201 created", 12, 1},
	} {
		b.press("#new-key")
		sent, made = sent+c.sent, made+c.made
		b.play(c.situation, c.verdict, sent, made)
		b.see(".lane .badge", c.answers)
		want(t, "orders after "+c.situation, len(orders(s.alice))+len(orders(s.bob)), made)
		row := s.alice.Get("/replays?key=" + b.value("#key")).Want(200)
		b.see("#key-rows", row.Field("request_hash"))
		b.see("#own-orders .held", orders(s.alice)[0].ID[28:])
	}
	b.count(".lane .badge.is-created", 1)
	b.count(".lane .badge.is-replayed", 11)
	b.see(".legend", "had left before the winner was answered")
	want(t, "the other client's orders", len(orders(s.bob)), 1)
	want(t, "withdrawals", len(apitest.All[apitest.Object](s.alice, "/withdrawals", "")), 0)
	want(t, "the market", s.ops.Get("/admin/market").Field("open"), "true")

	b.press(".lane:nth-child(3)")
	b.see("#answer-title", "Request 3")
	b.do(chromedp.EmulateViewport(360, 740))
	b.wantNoSidewaysScroll()
}

func TestKeyExpiresByTheServersClock(t *testing.T) {
	b := newTab(t)
	s := serve(t, "--ttl", "300ms")
	b.open(s.url + "/#demo=1&client=" + s.alice.Token)
	b.play("expire", "Rule 7", 2, 2)
	want(t, "orders", len(orders(s.alice)), 2)
	b.see("#key-rows", "No row")
}

func TestWaitIgnoresTheBrowsersClockAndCanBeStopped(t *testing.T) {
	b := newTab(t)
	s := serve(t, "--ttl", "10h30m")
	b.open(s.url + "/#demo=1&client=" + s.alice.Token)
	eval[bool](b, `{ Date = class extends Date { constructor(at = 0) { super(at) } static now() { return 0 } }; true }`)
	b.press("#do-expire")
	b.see("#verdict", "ends in 10 h ")
	b.see(".left", "10 h ")
	b.press("#stop")
	b.played("You stopped waiting", 1, 1)
	want(t, "orders", len(orders(s.alice)), 1)
}

func TestRealServerSaysSoAndClosesTheMarketOnlyIfTold(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	b.open(s.url + "/#client=" + s.alice.Token)
	b.see("#real", "orders that you send here are real")
	b.count("#demo, #do-other, #do-market, #do-expire", 0)
	b.play("send", "A new key", 1, 1)
	b.play("send", "Rule 1 The same request", 2, 1)

	b.open(s.url + "/#client=" + s.alice.Token + "&operator=" + s.ops.Token)
	b.press("#do-market")
	b.see("#ask", "every client's new orders are refused")
	b.press("#ask-no")
	b.play("amount", "Rule 2", 4, 1) // so the no sent nothing
	b.press("#do-market")
	b.press("#ask-yes")
	b.played("Rule 6", 6, 2)

	s.ops.Put("/admin/market", `{"open":false}`).Want(200)
	b.press("#do-market")
	b.press("#ask-yes")
	b.played("closed already", 6, 2)
	want(t, "a market that someone else closed", s.ops.Get("/admin/market").Field("open"), "false")
}

func TestOrderAndKeyStayExactTextOnThePageAndInCurl(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	b.open(s.url + "/#client=" + s.alice.Token)
	b.write("#key", "schlüssel")
	b.play("send", "only printable ASCII", 0, 0)
	b.write("#key", markup)
	b.write("#order", `{"<img src=x>":`)
	b.play("reorder", "Rule 6 Refused", 1, 0)
	b.write("#order", awkwardOrder)
	b.play("amount", "Rule 2", 3, 1)
	b.see("#curl", `"amount":999999999999999.98`)
	b.play("reorder", "Rule 1 Other bytes", 5, 1)
	b.see("#answer", `"999999999999999.99"`, `<script>document.title='run'</script><img src=x>", "big": 9007199254740993, "price": 1.10, "1"`)
	b.see("#key-rows", markup)
	b.see("#own-orders", "999999999999999.99 EUR")
	b.wantNoMarkup()
	s.alice.Get("/replays?key=" + url.QueryEscape(markup)).Want(200)

	eval[bool](b, `{ navigator.clipboard.writeText = async (text) => { window.copied = text }; true }`)
	b.press("#copy")
	b.see("#notice", "Copied")
	if _, err := exec.LookPath("curl"); err != nil {
		t.Skip("curl is not on PATH, so the copied line was not run")
	}
	out, err := exec.Command("sh", "-c", eval[string](b, `copied`)).CombinedOutput()
	if err != nil || !strings.Contains(string(out), "Idempotent-Replayed: true") {
		t.Fatalf("the copied line got %v, %s; want a replay", err, out)
	}
}

func TestCountStaysTrueWhenAnswersAreLostBehindAPrefix(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	var toLose atomic.Int32
	b.open(s.proxy(func(r *http.Request) bool { return r.Method == http.MethodPost && toLose.Add(-1) >= 0 }) + "/#client=" + s.alice.Token)

	// Chromium resends by itself when a connection that it has used before breaks.
	toLose.Store(1)
	b.play("send", "A replay, though the page sent it once", 1, 1)
	b.see("#curl", "/desk/orders")

	toLose.Store(1000)
	b.press("#new-key")
	b.play("send", "There may or may not be an order", 2, 2)
	toLose.Store(0)
	b.play("send", "Rule 1 The same request", 3, 2)
	want(t, "orders", len(orders(s.alice)), 2)
}
