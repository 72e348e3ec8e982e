//go:build unix

package browser

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"orderd/internal/testutil/apitest"
)

func shortID(id string) string { return id[len(id)-8:] }

func referenced(reference string) string {
	return orderOf("EUR", `"amount":"1","client_order_id":`+strconv.Quote(reference))
}

func (b tab) search(text string) {
	b.t.Helper()
	b.write("#find-id", text)
	b.press("#find button")
}

// wantFound searches, and closes the object that this must open.
func (b tab) wantFound(text, id string) {
	b.t.Helper()
	b.search(text)
	b.see("#detail-body", "Id "+id)
	b.press("#detail-close")
}

func TestOneFieldFindsAnIdAShortIdOrAClientOrderId(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	order := place(s.alice, "a", referenced("A&b=1 +"))
	spaced := place(s.alice, "b", referenced(" 007"))
	withdrawal := s.alice.Post("/withdrawals", "w", apitest.Withdrawal).Want(201).Field("id")
	b.operate(s)
	b.wantRows(spaced, order)
	asShown := b.text(row(order) + " .id")

	b.choose("#status", "filled") // the search looks past the filters
	b.wantRows()
	for _, text := range []string{asShown, "..." + shortID(order), shortID(order), " " + strings.ToUpper(order) + " ", "A&b=1 +", " A&b=1 + "} {
		b.wantFound(text, order)
	}
	b.wantFound(" 007", spaced)
	b.wantFound(withdrawal, withdrawal)

	b.search(shortID(withdrawal))
	b.see("#notice", "Nothing has", "only if this page has shown its row")
	for _, text := range []string{markup, "Zoë", strings.Repeat("x", 129)} {
		b.search(text)
		b.see("#notice", "Nothing has the id or client_order_id “"+text+"”")
	}
	b.wantNoMarkup()
}

func TestSearchOffersEveryMatch(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	plain := place(s.alice, "a", apitest.Order)
	alices := place(s.alice, "b", referenced(shortID(plain)))
	bobs := place(s.bob, "b", referenced(shortID(plain)))
	b.operate(s)
	b.wantRows(bobs, alices, plain)

	b.search(shortID(plain))
	b.see("#matches", "3 matches", shortID(plain)+" alice", shortID(bobs)+" bob", shortID(alices)+" alice")
	b.press("#matches li:nth-child(2) .link")
	b.see("#detail-body", "Id "+bobs)
	b.do(chromedp.KeyEvent(kb.Escape))
	b.count("#matches li", 3)
}

func TestSearchThatFailsDoesNotSayThatThereIsNothing(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	b.open(s.proxy(func(r *http.Request) bool { return r.URL.Query().Has("client_order_id") }) + "/#operator=" + s.ops.Token)
	b.search("A-1")
	b.see("#notice", "The search failed")
}
