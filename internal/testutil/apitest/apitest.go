// Package apitest is how tests call a running orderd.
package apitest

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"
)

// Bodies that succeed.
const (
	Order      = `{"instrument":"US0378331005","side":"buy","amount":"100.00","currency":"EUR"}`
	OtherOrder = `{"instrument":"US0378331005","side":"buy","amount":"200.00","currency":"EUR"}`
	Withdrawal = `{"amount":"100.00","currency":"EUR"}`
)

// Caller is a token and a server.
type Caller struct {
	T     *testing.T
	HTTP  *http.Client
	URL   string
	Token string
}

// NewHTTP is a client that follows no redirects and keeps many connections.
func NewHTTP(t *testing.T, wrap func(*http.Transport) http.RoundTripper) *http.Client {
	transport := &http.Transport{MaxIdleConnsPerHost: 256}
	t.Cleanup(transport.CloseIdleConnections)
	client := &http.Client{
		Transport: transport, Timeout: time.Minute,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	if wrap != nil {
		client.Transport = wrap(transport)
	}
	return client
}

// Answer is a response, or the error that came instead.
type Answer struct {
	t      *testing.T
	Err    error
	Status int
	Header http.Header
	Body   string
}

// Do sends a request, with headers as names and values in turn.
func (c Caller) Do(method, path, body string, headers ...string) Answer {
	req, err := http.NewRequest(method, c.URL+path, strings.NewReader(body))
	if err != nil {
		return Answer{t: c.T, Err: err}
	}
	req.GetBody = nil // or Go would resend a keyed request on its own
	if c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Add(headers[i], headers[i+1])
	}
	res, err := c.HTTP.Do(req)
	return Read(c.T, res, err)
}

// Read makes an Answer of what a client returned.
func Read(t *testing.T, res *http.Response, err error) Answer {
	if err != nil {
		return Answer{t: t, Err: err}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		return Answer{t: t, Err: err}
	}
	return Answer{t: t, Status: res.StatusCode, Header: res.Header, Body: string(body)}
}

// Post sends a keyed request.
func (c Caller) Post(path, key, body string) Answer {
	return c.Do(http.MethodPost, path, body, "Idempotency-Key", key)
}

// Get reads.
func (c Caller) Get(path string) Answer { return c.Do(http.MethodGet, path, "") }

// Put sets.
func (c Caller) Put(path, body string) Answer { return c.Do(http.MethodPut, path, body) }

func (a Answer) String() string {
	if a.Err != nil {
		return a.Err.Error()
	}
	return fmt.Sprintf("%d %.500s", a.Status, a.Body)
}

// Want ends the test unless the answer has the status.
func (a Answer) Want(status int) Answer {
	a.t.Helper()
	if a.Status != status {
		a.t.Fatalf("got %v, want %d", a, status)
	}
	return a
}

// WantProblem ends the test unless the answer is that problem.
func (a Answer) WantProblem(status int, code string) Answer {
	a.t.Helper()
	if a.Status != status || a.Field("code") != code || a.Header.Get("Content-Type") != "application/problem+json" {
		a.t.Fatalf("got %v, want %d %s", a, status, code)
	}
	return a
}

// WantFirst ends the test unless the request was carried out just now.
func (a Answer) WantFirst(status int) Answer {
	a.t.Helper()
	if a.Want(status).Header.Values("Idempotent-Replayed") != nil {
		a.t.Fatalf("got a replay, want a first answer: %v", a)
	}
	return a
}

// WantReplayOf ends the test unless the answer is first again, byte for byte.
func (a Answer) WantReplayOf(first Answer) {
	a.t.Helper()
	if !a.Replayed() || !a.Same(first) {
		a.t.Fatalf("got %v %v\nwant a replay of %v %v", a, a.Header, first, first.Header)
	}
}

// Same says whether two answers agree in all that a replay repeats.
func (a Answer) Same(b Answer) bool {
	return a.Status == b.Status && a.Body == b.Body && a.Location() == b.Location() &&
		a.Header.Get("Idempotency-Expires") == b.Header.Get("Idempotency-Expires")
}

// Replayed says whether the answer is marked as a replay.
func (a Answer) Replayed() bool { return a.Header.Get("Idempotent-Replayed") == "true" }

// Location is the path of the object.
func (a Answer) Location() string { return a.Header.Get("Location") }

// Field is a member of the body: a string's value, or else its JSON.
func (a Answer) Field(name string) string {
	var members map[string]json.RawMessage
	var text string
	if json.Unmarshal([]byte(a.Body), &members) == nil && json.Unmarshal(members[name], &text) == nil {
		return text
	}
	return string(members[name])
}

// Decode reads the body of a 200 into v.
func (a Answer) Decode(v any) {
	a.t.Helper()
	if err := json.Unmarshal([]byte(a.Want(http.StatusOK).Body), v); err != nil {
		a.t.Fatal(err)
	}
}

// Object is what tests need of an order or a withdrawal.
type Object struct {
	ID, Status string
	Metadata   struct{ Key string }
}

// Event is an item of the feed.
type Event struct {
	ID, Cursor, Type string
	Client           string `json:"client_id"`
	Data             Object
}

// All follows a list or the feed from cursor to its end.
func All[T any](c Caller, path, cursor string) (all []T) {
	c.T.Helper()
	for {
		var page struct {
			Data []T
			Next string
		}
		c.Get(path + "?limit=500&cursor=" + cursor).Decode(&page)
		if all, cursor = append(all, page.Data...), page.Next; len(page.Data) == 0 || cursor == "" {
			return all
		}
	}
}

// Together sends n requests at once.
func Together(n int, send func(i int) Answer) []Answer {
	answers, start := make([]Answer, n), make(chan struct{})
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() {
			<-start
			answers[i] = send(i)
		})
	}
	close(start)
	all.Wait()
	return answers
}

// Eventually waits for a state that gives no signal, such as another process's.
func Eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for start := time.Now(); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Since(start) > time.Minute {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
