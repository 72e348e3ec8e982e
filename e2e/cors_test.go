//go:build unix

package e2e

import (
	"strings"
	"testing"

	"orderd/internal/testutil/apitest"
)

func TestOnlyTheNamedOriginsMayCall(t *testing.T) {
	t.Parallel()
	const allow, app, dev = "Access-Control-Allow-Origin", "https://app.example.com", "http://localhost:5173"
	d := deploySQLite(t)
	s, closed := d.serve("--cors-origin", "HTTPS://App.example.com:443/", "--cors-origin", dev), d.serve()
	preflight := func(s *server, origin, method string) apitest.Answer {
		anyone := s.client
		anyone.Token = ""
		return anyone.Do("OPTIONS", "/orders", "", "Origin", origin, "Access-Control-Request-Method", method,
			"Access-Control-Request-Headers", "authorization,content-type,idempotency-key")
	}
	for origin, method := range map[string]string{app: "POST", dev: "PUT"} {
		got := preflight(s, origin, method).Want(204).Header
		if got.Get(allow) != origin || got.Get("Access-Control-Allow-Methods") != method ||
			got.Get("Access-Control-Allow-Headers") != "authorization,content-type,idempotency-key" || got.Get("Access-Control-Allow-Credentials") != "" {
			t.Errorf("%s: got %v", origin, got)
		}
	}
	for _, a := range []apitest.Answer{
		s.client.Do("POST", "/orders", apitest.Order, "Origin", app, "Idempotency-Key", "k").Want(201),
		s.client.Do("POST", "/orders", apitest.OtherOrder, "Origin", app, "Idempotency-Key", "k").Want(422),
		s.client.Do("POST", "/orders", apitest.Order, "Origin", app).Want(400),
		s.client.Do("GET", "/metrics", "", "Origin", app).Want(403),
		s.client.Do("GET", "/no/such/route", "", "Origin", app).Want(404),
		s.client.Do("DELETE", "/orders", "", "Origin", app).Want(405),
	} {
		if a.Header.Get(allow) != app || !strings.Contains(a.Header.Get("Vary"), "Origin") ||
			a.Header.Get("Access-Control-Expose-Headers") != "Location, Idempotent-Replayed, Idempotency-Expires, Retry-After, X-Request-Id" {
			t.Errorf("a page cannot read %d: %v", a.Status, a.Header)
		}
	}
	for _, a := range []apitest.Answer{
		preflight(s, app+".example.org", "POST"), preflight(s, "http://app.example.com", "POST"), preflight(s, "null", "POST"),
		s.client.Do("GET", "/orders", "", "Origin", "http://localhost:5174").Want(200),
		preflight(closed, app, "POST").Want(405), closed.client.Do("GET", "/orders", "", "Origin", app).Want(200),
	} {
		if a.Err != nil || a.Header.Get(allow) != "" {
			t.Errorf("got %v, %v", a.Header, a.Err)
		}
	}
}
