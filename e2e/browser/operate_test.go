//go:build unix

package browser

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"orderd/internal/testutil/apitest"
)

func row(id string) string { return fmt.Sprintf(`tr[data-id="%s"]`, id) }

func (b tab) operate(s *server) {
	b.t.Helper()
	b.open(s.url + "/#operator=" + s.ops.Token)
	b.see("#flow", "live")
}

func (b tab) wantRows(ids ...string) {
	b.t.Helper()
	b.until(fmt.Sprint("the rows are ", ids), func() bool {
		return eval[string](b, `[...document.querySelectorAll("#rows tr")].map(r => r.dataset.id).join()`) == strings.Join(ids, ",")
	})
}

func TestOperatorMovesOrdersAndWithdrawalsAsTheyArrive(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	b.operate(s)
	b.see("#no-rows", "No orders yet")
	plain, awkward := place(s.alice, "a", apitest.Order), place(s.bob, "b", awkwardOrder)
	b.wantRows(awkward, plain)
	b.see(row(awkward), "bob", "999999999999999.99 EUR")

	move := func(path, id, button, status string) {
		t.Helper()
		b.press(row(id) + " ." + button)
		b.see(row(id)+" .status", status)
		want(t, "the status", s.ops.Get(path+id).Field("status"), status)
	}
	move("/admin/orders/", plain, "accept", "accepted")
	move("/admin/orders/", plain, "fill", "filled")

	b.press(row(awkward) + " .reject")
	b.press("#ask-no")
	b.press(row(awkward) + " .reject")
	b.write("#reason", strings.Repeat("x", 501))
	b.press("#ask-yes")
	b.see("#ask-error", "500")
	want(t, "the length of the reason that was kept", len(b.value("#reason")), 501)
	b.write("#reason", markup)
	b.press("#ask-yes")
	b.see(row(awkward)+" .status", "rejected")
	want(t, "the reason", s.bob.Get("/orders/"+awkward).Field("reason"), markup)

	b.press(row(awkward) + " .link")
	b.see("#detail pre", `<img src=x>", "big": 9007199254740993, "price": 1.10, "1": { "metadata": [] }`)
	b.see(".history b", "Created Rejected")
	b.see(".history", markup)
	b.wantNoMarkup()
	b.press("#detail-close")

	withdrawal := s.alice.Post("/withdrawals", "w", apitest.Withdrawal).Want(201).Field("id")
	b.press("#kinds [value=withdrawals]")
	move("/admin/withdrawals/", withdrawal, "accept", "accepted")
	move("/admin/withdrawals/", withdrawal, "complete", "completed")
	b.press("#kinds [value=orders]")
	b.wantRows(awkward, plain)

	b.choose("#status", "filled")
	b.wantRows(plain)
	b.write("#client", "bob")
	b.do(chromedp.KeyEvent(kb.Enter))
	b.see("#no-rows", "No orders match")
	b.choose("#status", "")
	b.wantRows(awkward)

	b.search(plain)
	b.see(".history b", "Created Accepted Filled")
}

func TestOfTwoOperatorsOnlyOneActs(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	id := place(s.alice, "a", apitest.Order)
	b.operate(s)
	b.press(row(id) + " .reject")
	s.ops.Put("/admin/orders/"+id+"/status", `{"status":"accepted"}`).Want(200)
	b.see(row(id)+" .status", "accepted")
	b.press("#ask-yes")
	b.see("#notice", "someone else was first")
	want(t, "the status", s.alice.Get("/orders/"+id).Field("status"), "accepted")
}

func TestUnansweredMoveKeepsItsKey(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	id := place(s.alice, "a", apitest.Order)
	var healed atomic.Bool
	// The list is cut off too, so that only the answer can tell the page.
	b.open(s.proxy(func(r *http.Request) bool {
		if r.Method == http.MethodPut {
			return !healed.Load()
		}
		return r.URL.Path == "/admin/orders" && s.alice.Get("/orders/"+id).Field("status") != "new"
	}) + "/#operator=" + s.ops.Token)
	b.press(row(id) + " .accept")
	b.see("#notice", "may or may not be accepted")
	healed.Store(true)
	b.press(row(id) + " .accept")
	b.see("#notice", "is accepted.") // a new key would be told that someone else was first
}

func TestListHoldsOnePageAndKeepsStillWhileInUse(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	apitest.Together(30, func(i int) apitest.Answer { return s.alice.Post("/orders", strconv.Itoa(i), apitest.Order) })
	var ids []string
	for _, order := range orders(s.alice) {
		ids = append(ids, order.ID)
	}
	b.operate(s)
	b.wantRows(ids[:25]...)
	b.press("#older")
	b.wantRows(ids[25:]...)
	b.press("#newer")
	b.point("#pause")
	b.wantRows(ids[:25]...)

	arrive := func(key, flow string, release func()) {
		t.Helper()
		id := place(s.bob, key, apitest.Order)
		b.see("#flow", flow+", 1 more")
		b.wantRows(ids[:25]...)
		release()
		ids = append([]string{id}, ids...)
		b.wantRows(ids[:25]...)
	}
	b.point(row(ids[0]) + " .accept")
	arrive("a", "in the list", func() { b.point("#pause") })
	b.press("#pause")
	arrive("b", "paused", func() { b.press("#pause") })

	// By keyboard: from the last filter to the first order's Accept.
	b.write("#find-id", "")
	b.do(chromedp.KeyEvent(kb.Tab + kb.Tab + kb.Tab + kb.Enter))
	b.see(row(ids[0])+" .status", "accepted")

	// On a phone, in the order's own window.
	b.do(chromedp.EmulateViewport(360, 740))
	b.wantNoSidewaysScroll()
	b.press(row(ids[1]) + " .link")
	b.press("#detail .accept")
	b.press("#detail .fill")
	b.see(".history b", "Created Accepted Filled")
	want(t, "the status", s.ops.Get("/admin/orders/"+ids[1]).Field("status"), "filled")
}

func TestSwitchesAskBeforeClosingARealServer(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	b.operate(s)
	b.write("#lookup-account input", "nobody")
	b.press("#lookup-account button")
	b.see("#lookup-error", "no such client")
	b.write("#lookup-account input", "alice")
	b.press("#lookup-account button")
	b.see("#switches", "Account alice")
	b.write("#lookup-instrument input", "us0378331005")
	b.press("#lookup-instrument button")
	b.see("#switches", "Instrument US0378331005")

	b.press(`[data-path="admin/market"] button`)
	b.press("#ask-no")
	for path, code := range map[string]string{
		"admin/market": "market_closed", "admin/accounts/alice": "account_closed", "admin/instruments/US0378331005": "instrument_not_tradable",
	} {
		gate := fmt.Sprintf(`[data-path="%s"] `, path)
		place(s.alice, "before "+path, apitest.Order)
		b.press(gate + "button")
		b.press("#ask-yes")
		b.see(gate+".badge", "closed")
		s.alice.Post("/orders", path, apitest.Order).WantProblem(422, code)
		b.press(gate + "button")
		b.see(gate+".badge", "open")
		place(s.alice, path, apitest.Order)
	}
}

func TestPanelsShowRequestsAndDestinations(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); r.URL.Path == "/down" || strings.Contains(string(body), "sell") {
			http.Error(w, markup, http.StatusTeapot)
		}
	}))
	t.Cleanup(receiver.Close)
	b.operate(s)
	b.see(".series b", "0 0 0")
	b.see("#destinations", "None")
	s.command("destination", "add", "broker", receiver.URL+"/picky")
	s.command("destination", "add", "ledger", receiver.URL+"/down")

	refused := place(s.alice, "a", awkwardOrder)
	for range 4 {
		s.alice.Post("/orders", "b", apitest.Order).Want(201)
	}
	s.alice.Post("/orders", "b", apitest.OtherOrder).Want(422)
	b.see(".series b", "2 3 1")
	b.count(".series:has(.bars span)", 3)
	b.see(".destination:nth-child(1)", "broker", "holding", "Held 1 event", refused, "418", "<img src=x")
	b.see(".destination:nth-child(2)", "ledger", "failing", "Waiting 2 events", "418", "<img src=x")
	b.wantNoMarkup()
}

func TestPageSaysWhenTheServerIsAwayAndRecovers(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	before := place(s.alice, "a", apitest.Order)
	b.operate(s)
	s.kill()
	b.see("#away", "not answering")
	b.see("#flow", "out of date")
	b.wantRows(before)
	s.restart()
	s.callAs(s.alice.Token, s.bob.Token, s.ops.Token) // on new connections
	b.wantRows(place(s.alice, "b", apitest.Order), before)
	b.count("#away", 0)
	b.see("#flow", "live")
}

func TestTabOutOfSightGivesUpItsConnectionAndCatchesUp(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	waiting := func(n string) {
		t.Helper()
		b.until(n+" readers wait", func() bool {
			return strings.Contains(s.ops.Get("/metrics").Body, "\norderd_waiting_feed_readers "+n+"\n")
		})
	}
	const hide = `{ Object.defineProperty(document, "hidden", {value: %s === "yes", configurable: true}); document.dispatchEvent(new Event("visibilitychange")) }`
	b.operate(s)
	waiting("1")
	eval[bool](b, hide, "yes")
	waiting("0")
	id := place(s.alice, "a", apitest.Order)
	b.wantRows()
	eval[bool](b, hide, "no")
	b.wantRows(id)
}
