package main

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/host"
	"orderd/internal/office"
	"orderd/internal/testutil/apitest"
)

// onEachOffice runs a test with an office on SQLite and on PostgreSQL, and its box "north".
func onEachOffice(t *testing.T, test func(hq *site, north *branch)) {
	apitest.SkipIfShort(t)
	onEachDatabase(t, func(hq *site) { test(hq, hq.newBranch("north")) })
}

// branch is a site that has joined an office. Its link is down except during sync.
type branch struct {
	*site
	hq    *site
	token string
	link  *httptest.Server

	// intercept, if set, stands between the box and the office.
	intercept atomic.Pointer[func(w http.ResponseWriter, r *http.Request, hq http.Handler)]
	longPolls chan struct{}
	carrying  sync.RWMutex // read-locked by each request on the link
}

func testMachine() host.Machine {
	m := host.Real()
	m.Proxy = func(*http.Request) (*url.URL, error) { return nil, nil }
	return m
}

// newBranch makes an empty box, which may take the place of another of that name.
func (s *site) newBranch(name string) *branch {
	b := s.unjoinedBranch(name)
	b.must(b.join())
	return b
}

func (s *site) unjoinedBranch(name string) *branch {
	b := &branch{
		site:      newSite(s.T, filepath.Join(s.TempDir(), "box.db")),
		hq:        s,
		token:     s.caller(name, auth.Box).Token,
		longPolls: make(chan struct{}, 1),
	}
	b.link = httptest.NewServer(http.HandlerFunc(b.carry))
	s.Cleanup(b.link.Close)
	b.startBox()
	return b
}

func (b *branch) startBox() {
	machine := testMachine()
	machine.Now = b.wall
	b.server.Load().Box = office.NewBox(b.db, kinds(), machine, zerolog.New(&b.log))
}

func (b *branch) join() error {
	_, err := office.Join(b.Context(), b.db, testMachine(), office.Address{URL: b.link.URL, Token: b.token})
	return err
}

// carry passes a request to the office, and notes when the box has nothing left to do.
func (b *branch) carry(w http.ResponseWriter, r *http.Request) {
	b.carrying.RLock()
	defer b.carrying.RUnlock()
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	if bytes.Contains(body, []byte(`"wait":`)) {
		select {
		case b.longPolls <- struct{}{}:
		default:
		}
	}
	hq := b.hq.handler.Load().(http.Handler)
	if intercept := b.intercept.Load(); intercept != nil {
		(*intercept)(w, r, hq)
		return
	}
	hq.ServeHTTP(w, r)
}

// connect runs the box until the result is called, or the test ends.
func (b *branch) connect() (disconnect func()) {
	select {
	case <-b.longPolls:
	default:
	}
	box := b.server.Load().Box
	ctx, cancel := context.WithCancel(b.Context())
	var running sync.WaitGroup
	running.Go(func() { box.Run(ctx) })
	disconnect = func() {
		cancel()
		running.Wait()
	}
	b.Cleanup(disconnect)
	return disconnect
}

// sync has the link up until the box is caught up.
func (b *branch) sync() {
	b.Helper()
	defer b.connect()()
	b.awaitLongPoll()
}

// syncToTheEnd is sync, and also waits until the office is done with the long poll that the box gave up.
func (b *branch) syncToTheEnd() {
	b.Helper()
	b.sync()
	b.carrying.Lock()
	defer b.carrying.Unlock()
}

// oneExchange lets the box make one request, which handle answers. Its link then fails.
func (b *branch) oneExchange(handle func(w http.ResponseWriter, r *http.Request, hq http.Handler)) {
	var requests atomic.Int64
	failed := make(chan struct{})
	link := func(w http.ResponseWriter, r *http.Request, hq http.Handler) {
		switch requests.Add(1) {
		case 1:
			handle(w, r, hq)
			return
		case 2:
			close(failed)
		}
		w.WriteHeader(http.StatusBadGateway)
	}
	b.intercept.Store(&link)
	disconnect := b.connect()
	<-failed
	disconnect()
	b.intercept.Store(nil)
}

// cancelInFlight has alice cancel an order during one exchange. The box gets that
// exchange's answer, and the cancel still waits.
func (b *branch) cancelInFlight(id string) {
	b.oneExchange(func(w http.ResponseWriter, r *http.Request, hq http.Handler) {
		b.alice.Post("/orders/"+id+"/cancel", "c", "")
		hq.ServeHTTP(w, r)
	})
}

func (b *branch) awaitLongPoll() {
	b.Helper()
	select {
	case <-b.longPolls:
	case <-time.After(time.Minute):
		b.Fatalf("the box did not catch up\nits log: %s\nthe office's: %s", &b.log, &b.hq.log)
	}
}

// order places an order as alice, and returns its id.
func (s *site) order(key, body string) string {
	s.Helper()
	return s.alice.Post("/orders", key, body).WantFirst(http.StatusCreated).Field("id")
}

func withReference(order, reference string) string {
	return strings.Replace(order, "{", `{"client_order_id":"`+reference+`",`, 1)
}

func (s *site) shown(id string) answer {
	s.Helper()
	return s.operator.Get("/admin/orders/" + id).Want(http.StatusOK)
}

func (s *site) wantStatus(id, status string) {
	s.Helper()
	s.equal(s.shown(id).Field("status"), status)
}

func (s *site) decide(id string, statuses ...string) {
	s.Helper()
	for _, status := range statuses {
		s.operator.Put("/admin/orders/"+id+"/status", `{"status":"`+status+`"}`).Want(http.StatusOK)
	}
}

// wantEvents compares an object's events in the feed, by the last word of their types.
func (s *site) wantEvents(id string, want ...string) {
	s.Helper()
	var got []string
	for _, e := range apitest.All[apitest.Event](s.operator, "/admin/events", "") {
		if e.Data.ID == id {
			_, word, _ := strings.Cut(e.Type, ".")
			got = append(got, word)
		}
	}
	s.equal(got, want)
}

func (s *site) wantFoundByReference(reference, id string) {
	s.Helper()
	var page struct{ Data []apitest.Object }
	s.operator.Get("/admin/orders?client_order_id=" + reference).Decode(&page)
	if len(page.Data) != 1 || page.Data[0].ID != id {
		s.Fatalf("%s finds %v, want %s", reference, page.Data, id)
	}
}

// errorsNaming counts the errors in the log that name an object.
func (s *site) errorsNaming(id string) int {
	count := 0
	for line := range strings.Lines(s.log.String()) {
		var entry struct{ Level, Object string }
		if json.Unmarshal([]byte(line), &entry) == nil && entry.Level == "error" && entry.Object == id {
			count++
		}
	}
	return count
}

// backUp copies what syncing can change, and returns what puts it back. It is the
// same on both databases, and the server need not stop.
func (s *site) backUp() (restore func()) {
	tables := []string{"orders", "withdrawals", "events", "request_replays", "shared_objects", "box_history", "boxes", "office_link", "outbox"}
	for _, table := range tables {
		s.exec(`CREATE TABLE saved_` + table + ` AS SELECT * FROM ` + table)
	}
	return func() {
		s.must(s.db.Write(func(tx db.Tx) error {
			for _, table := range tables {
				if err := tx.Exec(`DELETE FROM ` + table); err != nil {
					return err
				}
				if err := tx.Exec(`INSERT INTO ` + table + ` SELECT * FROM saved_` + table); err != nil {
					return err
				}
			}
			return nil
		}))
	}
}
