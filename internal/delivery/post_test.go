package delivery

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"orderd/internal/machine"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func postTo(t *testing.T, to target) outcome {
	if to.secret == "" {
		to.secret = newSecret()
	}
	p, err := newPoster(machine.Real(), to)
	must(t, err)
	defer p.transport.CloseIdleConnections()
	return p.post(t.Context(), "evt_1", []byte(`{"a":"é"}`))
}

func verify(secret string, body []byte, header http.Header) error {
	judge, err := webhooks.NewWebhook(secret)
	if err != nil {
		return err
	}
	return judge.Verify(body, header)
}

func TestBothSecretsSignAsTheOfficialLibraryExpects(t *testing.T) {
	to := target{secret: newSecret(), oldSecret: newSecret(), headers: "X-Box: 7\n"}
	to.url = strings.Replace(listen(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		user, password, _ := r.BasicAuth()
		got := fmt.Sprintf("%v %v %v %s %s %s %s %s:%s", verify(to.secret, body, r.Header), verify(to.oldSecret, body, r.Header),
			verify(newSecret(), body, r.Header) != nil, r.Method, r.Header.Get("Webhook-Id"), r.Header.Get("Idempotency-Key"),
			r.Header.Get("X-Box"), user, password)
		if got != "<nil> <nil> true POST evt_1 evt_1 7 box:p/w" {
			t.Errorf("got %s", got)
		}
		w.WriteHeader(204)
	}), "://", "://box:p%2Fw@", 1)
	if got := postTo(t, to); got != (outcome{status: 204}) {
		t.Errorf("got %+v", got)
	}
}

func TestOnlyA2xxIsADelivery(t *testing.T) {
	for status, delivered := range map[int]bool{200: true, 202: true, 299: true, 301: false, 307: false, 404: false, 410: false, 500: false} {
		got := postTo(t, target{url: listen(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/" {
				t.Error("a redirect was followed")
			}
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(status)
		})})
		if got.status != status || delivered != (got.failure == "") {
			t.Errorf("%d: got %+v", status, got)
		}
	}
}

func TestAReceiverThatNeverAnswersTimesOut(t *testing.T) {
	p, err := newPoster(machine.Real(), target{url: listen(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })})
	must(t, err)
	p.timeout = 20 * time.Millisecond
	if got := p.post(t.Context(), "evt_1", nil); got.failure != "timeout: no answer within 20ms" {
		t.Errorf("got %+v", got)
	}
}

func TestAnEndlessAnswerIsCutShort(t *testing.T) {
	got := postTo(t, target{url: listen(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(500)
		for err := error(nil); err == nil; {
			_, err = io.WriteString(w, strings.Repeat("é", 1000))
		}
	})})
	if want := "500 Internal Server Error: " + strings.Repeat("é", maxQuoteRunes) + "..."; got.failure != want {
		t.Errorf("got %+v", got)
	}
	got = postTo(t, target{url: listen(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-Long", strings.Repeat("a", 1<<20))
	})})
	if !strings.Contains(got.failure, "exceeded") {
		t.Errorf("got %+v", got)
	}
}

func TestAReceiversTextStaysText(t *testing.T) {
	got := postTo(t, target{url: listen(t, func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "no\x00such\r\n\tshop\x1b[2J\xff\u202e\u009bé", http.StatusUnprocessableEntity)
	})})
	if got.failure != "422 Unprocessable Entity: no such shop [2J? é" {
		t.Errorf("got %q", got.failure)
	}
}

func TestNoSecretIsInAFailure(t *testing.T) {
	secret := newSecret()
	for name, echo := range map[string]func(r *http.Request) string{
		"a header":      func(r *http.Request) string { return r.Header.Get("X-Token") },
		"a part of one": func(r *http.Request) string { return r.Header.Get("X-Token")[9:18] },
		"a short one":   func(r *http.Request) string { return r.Header.Get("X-Pin") },
		"an escaped one": func(r *http.Request) string {
			text, _ := json.Marshal(url.QueryEscape(r.Header.Get("X-Token")))
			return strings.Trim(string(text), `"`)
		},
		"the credentials": func(r *http.Request) string { return strings.TrimPrefix(r.Header.Get("Authorization"), "Basic ") },
		"the password":    func(r *http.Request) string { _, password, _ := r.BasicAuth(); return password },
		"the query":       func(r *http.Request) string { return r.URL.Query().Get("key") },
		"the secret":      func(*http.Request) string { return secret },
	} {
		address := listen(t, func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, "bad 14217: "+echo(r)+"!", http.StatusUnauthorized)
		})
		got := postTo(t, target{
			url:     strings.Replace(address, "://", "://box:hunter%402@", 1) + "/?key=open%20sesame",
			headers: "X-Token: Bearer c0rrect/h0rse+battery\nX-Pin: 421\n", secret: secret,
		})
		if got.failure != "401 Unauthorized: bad 14217: xxxxx!" {
			t.Errorf("%s: got %q", name, got.failure)
		}
	}
	got := postTo(t, target{url: listen(t, func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprintf(conn, "%s\r\n\r\n", r.RequestURI)
		conn.Close()
	}) + "/?key=opensesame"})
	if !strings.Contains(got.failure, "key=xxxxx") {
		t.Errorf("an answer that is not HTTP: got %q", got.failure)
	}
}

func TestAURLIsShownWithoutItsSecrets(t *testing.T) {
	for given, want := range map[string]string{
		"https://hq.example/in":                  "https://hq.example/in",
		"https://box:hunter2@hq.example/in":      "https://box:xxxxx@hq.example/in",
		"https://token@hq.example":               "https://xxxxx@hq.example",
		"https://token:@hq.example":              "https://xxxxx@hq.example",
		"https://hq.example/?key=abc&bare&dG8==": "https://hq.example/?key=xxxxx&xxxxx&xxxxx",
	} {
		if got := showURL(given); got != want {
			t.Errorf("%s: got %s", given, got)
		}
	}
}

func TestABadURLOrHeaderIsRefusedWithoutBeingQuoted(t *testing.T) {
	for _, text := range []string{
		"", "hq.example/hunter2", "ftp://a:hunter2@hq.example", "https://a:hunter2@", "https://a:hunter2/x@hq.example",
		"https://a:hunter2%@hq.example", "https://hq.example:70000/hunter2", "https://hq.example/hunter2 x",
		"https://hq.example/#hunter2", "https://hq.example/hunter2\xff", "https://hq.example/?" + strings.Repeat("hunter2", 1000),
	} {
		if err := CheckURL(text); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.50q: got %v", text, err)
		}
	}
	for _, line := range []string{
		"hunter2", "Bearer hunter2: x", ": hunter2", "A: hunter2\r\nB: c", "A: hunter2\x00", "A: " + strings.Repeat("hunter2", 2000),
		"WEBHOOK-Signature: hunter2", "webhook-id: hunter2", "Webhook-Timestamp: 1", "Idempotency-Key: hunter2", "Content-Length: 1",
	} {
		if err := CheckHeaders([]string{line}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.50q: got %v", line, err)
		}
	}
}

func TestAHeaderReplacesOnlyThatOfItsName(t *testing.T) {
	got, err := mergeHeaders("A: 1\nB: 2\nC: 3\n", []string{"a:x: y", "A: z", "c:"})
	if err != nil || got != "A: x: y\nA: z\nB: 2\n" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAWrongClockShowsInTheFailure(t *testing.T) {
	for theirs, want := range map[time.Duration]string{
		0:                "400 Bad Request",
		3 * time.Hour:    "400 Bad Request (this machine's clock is 3h0m behind the receiver's, which may refuse the timestamp)",
		-7 * time.Minute: "400 Bad Request (this machine's clock is 7m ahead of the receiver's, which may refuse the timestamp)",
	} {
		got := postTo(t, target{url: listen(t, func(w http.ResponseWriter, _ *http.Request) {
			now := time.Now().Add(theirs).UTC()
			w.Header().Set("Date", now.Format(http.TimeFormat))
			w.Header().Set("Retry-After", now.Add(time.Minute).Format(http.TimeFormat))
			w.WriteHeader(400)
		})})
		if got != (outcome{400, want, time.Minute}) {
			t.Errorf("got %+v", got)
		}
	}
}

func TestRetryAfterIsHonouredUpToAnHour(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"": 0, "soon": 0, "-5": 0, "7": 7 * time.Second, "3601": time.Hour, "99999999999999999999999": time.Hour,
		"Thu, 01 Jan 1970 00:00:00 GMT": 0, "Fri, 31 Dec 9999 00:00:00 GMT": time.Hour,
	} {
		if got := retryAfter(value, time.Now()); got != want {
			t.Errorf("%q: got %s", value, got)
		}
	}
}
