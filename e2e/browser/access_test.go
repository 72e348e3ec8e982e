//go:build unix

package browser

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"orderd/internal/testutil/apitest"
)

func TestTokensAreCheckedAndLastForTheTab(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	b.open(s.url + "/#demo=1&operator=ord_wrong_token")
	b.see("#token-error", "does not know the operator's token")
	b.count("#demo, #view-operate", 0)
	b.open(s.url + "/#operator=" + s.alice.Token)
	b.see("#token-error", "another role")

	paste := func(token string) {
		t.Helper()
		b.write("#token", token)
		b.press("#paste button")
	}
	paste("wrong…")
	b.see("#token-error", "does not know this token")
	paste(" " + s.alice.Token + " ")
	b.count("#forget-client", 1)
	paste(s.bob.Token)
	b.count("#forget-other", 1)
	b.press(`nav [href="#operate"]`)
	b.see("#tokens-why", "needs an operator's token")
	paste(s.ops.Token)
	b.see("#no-rows", "No orders yet")

	b.do(chromedp.Reload())
	b.press(`nav [href="#try"]`)
	b.play("other", "Rule 4", 2, 2)
	if kept := eval[string](b, `location.href + document.cookie + JSON.stringify(localStorage) + document.documentElement.outerHTML`); strings.Contains(kept, s.alice.Token) {
		t.Fatal("the token is kept or shown outside the tab's storage")
	}

	b.press(`nav [href="#tokens"]`)
	b.press("#forget-other")
	b.press("#forget-client")
	b.press("#forget-operator")
	want(t, "a forgotten token is stored", strings.Contains(eval[string](b, `JSON.stringify(sessionStorage)`), "ord_"), false)
}

func TestAnotherOriginCanRetryOnlyWithCORSOrigin(t *testing.T) {
	b := newTab(t)
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<!doctype html><title>a shop</title>")
	}))
	t.Cleanup(site.Close)
	b.open(site.URL)
	send := func(s *server) string {
		return eval[string](b, `fetch(%s, {method: "POST", body: %s,
			headers: {"Authorization": %s, "Idempotency-Key": "k", "Content-Type": "application/json"}})
			.then(r => r.status + " " + r.headers.get("Idempotent-Replayed"), () => "blocked")`,
			s.url+"/orders", apitest.Order, "Bearer "+s.alice.Token)
	}

	allowing := serve(t, "--cors-origin", site.URL)
	want(t, "the first answer", send(allowing), "201 null")
	want(t, "the retry", send(allowing), "201 true")
	want(t, "orders", len(orders(allowing.alice)), 1)

	plain := serve(t)
	want(t, "the answer without the flag", send(plain), "blocked")
	want(t, "orders without the flag", len(orders(plain.alice)), 0)
}
