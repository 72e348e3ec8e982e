package webhook

import (
	"compress/gzip"
	"context"
	"crypto/tls"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"orderd/internal/host"
	"orderd/internal/testutil/apitest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func posterTo(t *testing.T, to Target) (post func() Outcome) {
	if to.Secret == "" {
		to.Secret = NewSecret()
	}
	if to.TimeoutMS == 0 {
		to.TimeoutMS = 60_000
	}
	p, err := NewPoster(host.Real(), to)
	must(t, err)
	t.Cleanup(p.Close)
	return func() Outcome { return p.Post(t.Context(), "evt_1", []byte(`{"a":"é"}`)) }
}

func postTo(t *testing.T, to Target) Outcome { return posterTo(t, to)() }

func verify(secret string, body []byte, header http.Header) error {
	judge, err := webhooks.NewWebhook(secret)
	if err != nil {
		return err
	}
	return judge.Verify(body, header)
}

func TestBothSecretsSignAsTheOfficialLibraryExpects(t *testing.T) {
	to := Target{Secret: NewSecret(), OldSecret: NewSecret(), Headers: "X-Box: 7\n"}
	to.URL = strings.Replace(apitest.Listen(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		user, password, _ := r.BasicAuth()
		got := fmt.Sprintf("%v %v %v %s %s %s %s %s:%s", verify(to.Secret, body, r.Header), verify(to.OldSecret, body, r.Header),
			verify(NewSecret(), body, r.Header) != nil, r.Method, r.Header.Get("Webhook-Id"), r.Header.Get("Idempotency-Key"),
			r.Header.Get("X-Box"), user, password)
		if got != "<nil> <nil> true POST evt_1 evt_1 7 box:p/w" {
			t.Errorf("got %s", got)
		}
		w.WriteHeader(204)
	}), "://", "://box:p%2Fw@", 1)
	if got := postTo(t, to); got != (Outcome{Verdict: Delivered}) {
		t.Errorf("got %+v", got)
	}
}

func TestOnlyA2xxIsADelivery(t *testing.T) {
	for want, statuses := range map[Verdict][]int{
		Delivered: {200, 202, 299}, Refused: {301, 307, 400, 404, 410, 500, 501}, Busy: {407, 408, 429, 502, 503, 504, 511},
	} {
		for _, status := range statuses {
			got := postTo(t, Target{URL: apitest.Listen(t, func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path != "/" {
					t.Error("a redirect was followed")
				}
				w.Header().Set("Location", "/elsewhere")
				w.Header().Set("X-Long", strings.Repeat("a", 24<<10))
				w.WriteHeader(status)
			})})
			if got.Verdict != want || (got.Reason == "") != (want == Delivered) {
				t.Errorf("%d: got %+v", status, got)
			}
		}
	}
}

func TestA2xxCountsOnlyWithTheExpectedText(t *testing.T) {
	const page = "\ufeff<?xml version='1.0'?> <!-- a\nb -->\n<HTML lang=en>"
	for _, c := range []struct {
		expect, body string
		want         Outcome
	}{
		{"got {id}", "we got evt_1.", Outcome{Verdict: Delivered}},
		{"got {id}", "got evt_2", Outcome{Reason: "200 OK, but without the text of --expect: got evt_2"}},
		{"{id}", "", Outcome{Reason: "200 OK, but without the text of --expect"}},
		{"{id}", "<html>evt_1", Outcome{Verdict: Delivered}},
		{"", page, Outcome{Verdict: Delivered, WebPage: true}},
		{"", "<!doctype HTML><title>", Outcome{Verdict: Delivered, WebPage: true}},
		{"", `{"echo":"<html>"}`, Outcome{Verdict: Delivered}},
		{"", "<b>OK</b>", Outcome{Verdict: Delivered}},
	} {
		for _, zipped := range []bool{false, true} {
			got := postTo(t, Target{Expect: c.expect, URL: apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) {
				var body io.Writer = w
				if zipped {
					w.Header().Set("Content-Encoding", "gzip")
					z := gzip.NewWriter(w)
					defer z.Close()
					body = z
				}
				fmt.Fprint(body, c.body)
			})})
			if got != c.want {
				t.Errorf("%+v, zipped %v: got %+v", c, zipped, got)
			}
		}
	}
}

func TestAReceiverThatNeverAnswersTimesOut(t *testing.T) {
	got := postTo(t, Target{TimeoutMS: 20, URL: apitest.Listen(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})})
	if got != (Outcome{Reason: "timeout: no answer within 20ms"}) {
		t.Errorf("got %+v", got)
	}
}

func TestAnAnswerThatBreaksOffIsNotBlamedOnItsText(t *testing.T) {
	got := postTo(t, Target{Expect: "got {id}", URL: apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "9")
		fmt.Fprint(w, "got")
	})})
	if got != (Outcome{Reason: "200 OK, but its body did not arrive whole: got"}) {
		t.Errorf("got %+v", got)
	}
}

func TestAnAttemptIsOneRequest(t *testing.T) {
	var requests atomic.Int64
	post := posterTo(t, Target{URL: apitest.Listen(t, func(http.ResponseWriter, *http.Request) {
		if requests.Add(1) > 1 {
			panic(http.ErrAbortHandler)
		}
	})})
	first := post()
	second := post()
	if first.Verdict != Delivered || second.Verdict != Busy || requests.Load() != 2 {
		t.Errorf("got %+v and %+v in %d requests", first, second, requests.Load())
	}
}

func TestTLSSessionsAreResumedUntilAFileChanges(t *testing.T) {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		http.Error(w, fmt.Sprint(r.TLS.DidResume), 400)
	}))
	defer server.Close()
	file := filepath.Join(t.TempDir(), "ca.pem")
	p, err := NewPoster(host.Real(), Target{URL: server.URL, CAFile: file, TimeoutMS: 60_000})
	must(t, err)
	certificate := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	now := time.Now()
	for _, step := range []struct{ content, want string }{
		{"", file + ": no such file"}, {"text", "has no certificate"},
		{certificate, "false"}, {certificate, "true"}, {certificate + "\n", "false"},
	} {
		now = now.Add(poolLifetime)
		if step.content != "" {
			must(t, os.WriteFile(file, []byte(step.content), 0o600))
		}
		_, _ = p.pool(now) // Post gives the error
		if got := p.Post(t.Context(), "evt_1", nil); !strings.Contains(got.Reason, step.want) {
			t.Errorf("got %+v, want %q", got, step.want)
		}
	}
}

func TestAnInternationalHostIsSentAsDNSHasIt(t *testing.T) {
	var got string
	address := apitest.Listen(t, func(_ http.ResponseWriter, r *http.Request) { got += r.Host })
	m := host.Real()
	m.Proxy = http.ProxyURL(nil)
	m.Dial = func(_ context.Context, network, name string) (net.Conn, error) {
		got = name + " "
		return net.Dial(network, strings.TrimPrefix(address, "http://"))
	}
	p, err := NewPoster(m, Target{URL: "http://BÜCHER.example:81/", TimeoutMS: 60_000})
	must(t, err)
	defer p.Close()
	p.Post(t.Context(), "evt_1", nil)
	if got != "xn--bcher-kva.example:81 xn--bcher-kva.example:81" {
		t.Errorf("got %s", got)
	}
}

func TestAnEndlessAnswerIsCutShort(t *testing.T) {
	got := postTo(t, Target{URL: apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(500)
		for err := error(nil); err == nil; {
			_, err = io.WriteString(w, strings.Repeat("é", 1000))
		}
	})})
	if want := "500 Internal Server Error: " + strings.Repeat("é", maxQuoteRunes) + "..."; got.Reason != want {
		t.Errorf("got %+v", got)
	}
	got = postTo(t, Target{URL: apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("X-Long", strings.Repeat("a", 1<<20))
	})})
	if !strings.Contains(got.Reason, "exceeded") {
		t.Errorf("got %+v", got)
	}
}

func TestAReceiversTextStaysText(t *testing.T) {
	got := postTo(t, Target{URL: apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "no\x00such\r\n\tshop\x1b[2J\xff\u202e\u009bé", http.StatusUnprocessableEntity)
	})})
	if got.Reason != "422 Unprocessable Entity: no such shop [2J? é" {
		t.Errorf("got %q", got.Reason)
	}
}

func TestNoSecretIsInAFailure(t *testing.T) {
	secret := NewSecret()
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
		address := apitest.Listen(t, func(w http.ResponseWriter, r *http.Request) {
			http.Error(w, "bad 14217: "+echo(r)+"!", http.StatusUnauthorized)
		})
		got := postTo(t, Target{
			URL:     strings.Replace(address, "://", "://box:hunter%402@", 1) + "/?key=open%20sesame",
			Headers: "X-Token: Bearer c0rrect/h0rse+battery\nX-Pin: 421\n", Secret: secret,
		})
		if got.Reason != "401 Unauthorized: bad 14217: xxxxx!" {
			t.Errorf("%s: got %q", name, got.Reason)
		}
	}
	got := postTo(t, Target{URL: apitest.Listen(t, func(w http.ResponseWriter, r *http.Request) {
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprintf(conn, "%s\r\n\r\n", r.RequestURI)
		conn.Close()
	}) + "/?key=opensesame"})
	if !strings.Contains(got.Reason, "key=xxxxx") {
		t.Errorf("an answer that is not HTTP: got %q", got.Reason)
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
		if got := ShowURL(given); got != want {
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
		if _, err := MergeHeaders("", []string{line}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.50q: got %v", line, err)
		}
	}
}

func TestAHeaderReplacesOnlyThatOfItsName(t *testing.T) {
	got, err := MergeHeaders("A: 1\nB: 2\nC: 3\n", []string{"a:x: y", "A: z", "c:"})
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
		got := postTo(t, Target{URL: apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) {
			now := time.Now().Add(theirs).UTC()
			w.Header().Set("Date", now.Format(http.TimeFormat))
			w.Header().Set("Retry-After", now.Add(time.Minute).Format(http.TimeFormat))
			w.WriteHeader(400)
		})})
		if got != (Outcome{Verdict: Refused, Reason: want, RetryAfter: time.Minute}) {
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

// HTTP/2 forbids renegotiation. So a server that asks late for the certificate resets
// the stream, and leaves it to the client to come back with HTTP/1.1.
func TestAServerThatAsksLateForACertificateMayOfferHTTP2(t *testing.T) {
	receiver := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.ProtoMajor == 2 {
			panic(http.ErrAbortHandler)
		}
	}))
	receiver.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	receiver.EnableHTTP2 = true
	receiver.StartTLS()
	defer receiver.Close()

	both := apitest.PEMFile(t, receiver)
	if got := postTo(t, Target{URL: receiver.URL, CAFile: both, CertFile: both, KeyFile: both}); got.Verdict != Delivered {
		t.Errorf("got %+v", got)
	}
}
