//go:build unix

package browser

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"orderd/internal/testutil/apitest"
)

func tile(status string) string { return fmt.Sprintf(`.tile[value="%s"]`, status) }

// orderOf is the body of an order to buy. more has its size, and any other members.
func orderOf(currency, more string) string {
	return fmt.Sprintf(`{"instrument":"US0378331005","side":"buy","currency":%q,%s}`, currency, more)
}

func (s *server) move(id string, statuses ...string) {
	s.t.Helper()
	for _, status := range statuses {
		s.ops.Put("/admin/orders/"+id+"/status", `{"status":"`+status+`"}`).Want(200)
	}
}

// top is how far an element is from the top of the page.
func (b tab) top(selector string) float64 {
	b.t.Helper()
	return eval[float64](b, `document.querySelector(%s).getBoundingClientRect().top + scrollY`, selector)
}

func TestTotalsAreExactAndAPressOnOneFiltersTheList(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	b.liveFarFromMidnight()
	first := place(s.alice, "a", awkwardOrder)
	second := place(s.bob, "b", awkwardOrder)
	filled := place(s.alice, "c", orderOf("KWD", `"amount":"25.5"`))
	byQuantity := place(s.alice, "d", orderOf("JPY", `"quantity":"1.125"`))
	s.move(filled, "accepted", "filled")
	s.alice.Post("/withdrawals", "w", apitest.Withdrawal).Want(201)

	b.operate(s)
	b.see(tile(""), "All orders 4 Still open 3 Finished 1")
	b.see(tile("new"), "new 3 Sell 1999999999999999.98 EUR By quantity 1")
	b.see(tile("filled"), "filled 1 Buy 25.500 KWD")
	b.see(tile("rejected"), "rejected 0")
	b.count(tile("duplicate"), 0)

	b.press(tile("filled"))
	b.wantRows(filled)
	want(t, "the status filter", b.value("#status"), "filled")
	b.choose("#status", "new")
	b.see(".tile[aria-pressed=true]", "new 3")
	b.wantRows(byQuantity, second, first)
	b.press(tile(""))
	b.wantRows(byQuantity, filled, second, first)

	b.press("#all-sums")
	b.see("#sums-rows", "new Buy 1 1 by quantity 0 JPY new Sell 2 1999999999999999.98 EUR filled Buy 1 25.500 KWD")
	b.do(chromedp.KeyEvent(kb.Escape))

	b.choose("#client", "bob")
	b.see(tile("new"), "new 1 Sell 999999999999999.99 EUR")
	b.choose("#client", "")
	b.press("#kinds [value=withdrawals]")
	b.see(tile("new"), "new 1 Sum 100.00 EUR")
	b.see(tile("completed"), "completed 0")
	b.press(`#days [value="-1"]`)
	b.see(tile(""), "All withdrawals 0")
}

func TestTotalsFollowEventsAtRestsAndDoNotMoveTheList(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	place(s.alice, "first", apitest.Order)
	var readings atomic.Int64
	opened := time.Now()
	b.open(s.through(func(r *http.Request, body io.Reader) io.Reader {
		if r.URL.Path == "/admin/totals" {
			readings.Add(1)
		}
		return body
	}) + "/#operator=" + s.ops.Token)
	b.see(tile("new"), "new 1")
	b.count("#rows tr", 1)
	before := b.top("#rows")

	// The page sees each of these as an event of its own.
	for i, currency := range []string{"USD", "GBP", "CHF", "JPY", "KWD", "SEK"} {
		id := place(s.alice, strconv.Itoa(i), orderOf(currency, `"amount":"1"`))
		b.count(row(id), 1)
	}
	b.see(tile("new"), "new 7", "and 5 more")
	want(t, "the top of the list", b.top("#rows"), before)

	// A slow machine only raises this bound.
	const rest = 3 * time.Second
	if got, most := readings.Load(), 1+int64(time.Since(opened)/rest); got > most {
		t.Errorf("the totals were read %d times, want at most %d", got, most)
	}
}

func TestTotalsOfAnotherPeriodAreNeverShownInPlaceOfMissingOnes(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	place(s.alice, "a", apitest.Order)
	b.open(s.proxy(func(r *http.Request) bool {
		return r.URL.Path == "/admin/totals" && r.URL.Query().Has("since")
	}) + "/#operator=" + s.ops.Token)
	b.see(tile("new"), "100.00 EUR")
	b.press(`#days [value="-1"]`)
	b.see("#totals-note", "No totals")
	want(t, "digits in the tiles", strings.ContainsAny(b.text("#totals"), "0123456789"), false)
}

func TestPhoneShowsTheMarketAndTheTotalsOnItsFirstScreen(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	apitest.Together(30, func(i int) apitest.Answer { return s.alice.Post("/orders", strconv.Itoa(i), awkwardOrder) })
	const height = 740
	b.do(chromedp.EmulateViewport(360, height))
	b.operate(s)
	b.see(tile("new"), "new 30")
	b.see("#market", "open")
	for _, selector := range []string{"#market button", tile("filled")} {
		if top := b.top(selector); top > height-100 {
			t.Errorf("%s is %.0f px down the page", selector, top)
		}
	}
	b.wantNoSidewaysScroll()
}
