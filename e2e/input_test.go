//go:build unix

package e2e

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"

	"orderd/internal/testutil/apitest"
)

func TestABodyThatBreaksOffIsToBeSentAgain(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).serve()
	chunks := fmt.Sprintf("%x\r\n%s\r\n0\r\nChecksum: abc\r\n\r\n", len(apitest.Order), apitest.Order)
	for n := range len(chunks) {
		conn, err := net.Dial("tcp", s.addr)
		must(t, err)
		_, err = fmt.Fprintf(conn, "POST /orders HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %s\r\nIdempotency-Key: k\r\n"+
			"Transfer-Encoding: chunked\r\n\r\n%s", s.client.Token, chunks[:n])
		must(t, err)
		must(t, conn.(*net.TCPConn).CloseWrite())
		res, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // Read closes it
		apitest.Read(t, res, err).WantProblem(503, "unavailable")
		conn.Close()
	}
	s.client.Post("/orders", "k", apitest.Order).WantFirst(201)
}

func TestAKeyAddedAgainOnARetryMakesNoSecondOrder(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).serve()
	s.client.Post("/orders", "abc", apitest.Order).WantFirst(201)
	for _, key := range []string{"abc, abc", "abc,abc,abc", `"abc", "abc"`, `abc, "abc"`} {
		s.client.Post("/orders", key, apitest.Order).WantProblem(400, "idempotency_key_invalid")
	}
	orders := apitest.All[apitest.Object](s.client, "/orders", "")
	if len(orders) != 1 {
		t.Fatalf("got %v", orders)
	}
	s.operator.Do("PUT", "/admin/orders/"+orders[0].ID+"/status", `{"from":"new","status":"accepted"}`, "Idempotency-Key", "w, w").
		WantProblem(400, "idempotency_key_invalid")
	s.client.Post("/orders", "abc, def", apitest.Order).WantFirst(201)
}

// Earlier versions took such a key, and its retry may span the upgrade.
func TestARepeatedKeyThatIsAlreadyStoredStillReplays(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	first := s.client.Post("/orders", "abc", apitest.Order).WantFirst(201)
	_, err := d.sqlite().Exec(`UPDATE request_replays SET request_key = 'abc, abc'`)
	must(t, err)
	s.client.Post("/orders", "abc, abc", apitest.Order).WantReplayOf(first)
	s.client.Get("/replays?key=abc,+abc").Want(200)
}

func TestPenceAreNotBookedAsPounds(t *testing.T) {
	t.Parallel()
	c := deploySQLite(t).serve().client
	for path, body := range map[string]string{"/orders": apitest.Order, "/withdrawals": apitest.Withdrawal} {
		got := c.Post(path, path, strings.Replace(body, "EUR", "GBp", 1)).WantProblem(400, "invalid_request")
		if !strings.Contains(got.Field("detail"), "minor unit") {
			t.Errorf("%s: got %v", path, got)
		}
		c.Post(path, path, strings.Replace(body, "EUR", "Gbp", 1)).WantFirst(201)
	}
}

func TestASlipInCopyingATokenIsNamed(t *testing.T) {
	t.Parallel()
	c := deploySQLite(t).serve().client
	token := c.Token
	c.Token = ""
	for header, want := range map[string]string{
		"Bearer \ufeff" + token:   "byte-order mark",
		"Bearer \xff\xfe" + token: "byte-order mark",
		"Bearer ï»¿" + token:      "byte-order mark",
		"\ufeffBearer " + token:   "byte-order mark",
		`Bearer "` + token + `"`:  "quotes",
		"Bearer $TOKEN":           "variable",
		"Bearer Bearer " + token:  "twice",
		"Bearer ":                 "Send a token",
		"Bearer " + token + "x":   "unknown or revoked",
	} {
		got := c.Do("GET", "/orders", "", "Authorization", header).WantProblem(401, "unauthorized")
		if !strings.Contains(got.Field("detail"), want) || strings.Contains(got.Body, token) {
			t.Errorf("%q: got %v, want it to say %q and not to show the token", header, got, want)
		}
	}
}

func TestACacheBusterIsIgnoredOnAGet(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).serve()
	order := s.client.Post("/orders", "k", apitest.Order).Want(201).Location()
	for _, path := range []string{"/orders?", "/orders?limit=1&", order + "?", "/replays?key=k&", "/healthz?"} {
		if got, want := s.client.Get(path+"_=1797732109").Want(200), s.client.Get(path); got.Body != want.Body {
			t.Errorf("%s: got %v, want %v", path, got, want)
		}
	}
	s.client.Do("HEAD", "/orders?_=1&limit=1&_=2", "").Want(200)
	s.client.Get("/orders?_=1&_limit=1").WantProblem(400, "invalid_request")
	s.client.Post("/orders?_=1", "other", apitest.Order).WantProblem(400, "invalid_request")
}

func TestALatin1BodyIsTheSameOrderAsItsUTF8Twin(t *testing.T) {
	t.Parallel()
	c := deploySQLite(t).serve().client
	order := func(name string) string {
		return strings.TrimSuffix(apitest.Order, "}") + `,"metadata":{"name":"` + name + `"}}`
	}
	c.Post("/orders", "k", order("Zo\xeb")).WantProblem(400, "invalid_json")
	first := c.Do("POST", "/orders", order("Zo\xeb"), "Idempotency-Key", "k", "Content-Type", "application/json; charset=iso-8859-1")
	if got := first.WantFirst(201).Field("metadata"); got != `{"name":"Zoë"}` {
		t.Errorf("got %s", got)
	}
	c.Post("/orders", "k", order("Zoë")).WantReplayOf(first)
}
