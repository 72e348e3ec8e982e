package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/gorillamux"
	"github.com/rs/zerolog"

	"orderd/internal/api"
	"orderd/internal/api/export"
	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/db/postgres"
	"orderd/internal/db/sqlite"
	"orderd/internal/retention"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

const (
	anOrder      = apitest.Order
	anotherOrder = apitest.OtherOrder
	aWithdrawal  = apitest.Withdrawal
	testTTL      = 24 * time.Hour
)

type answer = apitest.Answer

func TestMain(m *testing.M) {
	pgtest.Announce("orderd")
	os.Exit(m.Run())
}

// site is a server on a real socket and a real database. It has no sweeper.
type site struct {
	*testing.T
	alice, bob, operator apitest.Caller

	database string
	ttl      time.Duration
	db       *hookedDB
	server   atomic.Pointer[server]
	log      lockedBuffer
	frozen   atomic.Int64 // the time in milliseconds, or 0 while the clock runs
	stepped  atomic.Int64
	booted   time.Time
	bootID   string
	handler  atomic.Value

	// room, if set before SQLite is opened, measures its disk.
	room func(dir string) (free, size int64, err error)
}

// onEachDatabase runs a test on SQLite and on PostgreSQL.
func onEachDatabase(t *testing.T, test func(s *site)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) { test(newSite(t, filepath.Join(t.TempDir(), "orderd.db"))) })
	t.Run("postgres", func(t *testing.T) { test(newSite(t, pgtest.URL(t))) })
}

func newSite(t *testing.T, database string) *site {
	s := &site{T: t, database: database, ttl: testTTL, booted: time.Now().Truncate(time.Millisecond), bootID: "first"}
	// Opening reads the uptime and then the system clock. Time that passed in between
	// would shift the steady clock after a step, and tests of that are exact to a millisecond.
	s.frozen.Store(s.booted.UnixMilli())
	s.open()
	s.frozen.Store(0)
	t.Cleanup(func() { s.must(s.db.Close()) })
	listener := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.handler.Load().(http.Handler).ServeHTTP(w, r)
	}))
	t.Cleanup(listener.Close)
	s.alice = apitest.Caller{T: t, URL: listener.URL, HTTP: apitest.NewHTTP(t, func(next *http.Transport) http.RoundTripper {
		return documented{t, next}
	})}
	s.alice, s.bob, s.operator = s.caller("alice", auth.Client), s.caller("bob", auth.Client), s.caller("ops", auth.Operator)
	return s
}

func (s *site) now() time.Time {
	if ms := s.frozen.Load(); ms != 0 {
		return time.UnixMilli(ms)
	}
	return time.Now()
}

// wall is SQLite's system clock, which a test can step without any time passing.
func (s *site) wall() time.Time { return s.now().Add(time.Duration(s.stepped.Load())) }

func (s *site) boot() (string, time.Duration) { return s.bootID, s.now().Round(0).Sub(s.booted) }

func (s *site) open() {
	var err error
	s.db = new(hookedDB)
	if s.onPostgres() {
		s.db.DB, err = postgres.Open(context.Background(), s.database, true)
	} else {
		s.db.DB, err = sqlite.Open(s.database, sqlite.Options{Schema: schema, Seed: func(db.Tx) error { return nil }, Now: s.wall, Boot: s.boot, Room: s.room})
	}
	s.must(err)
	s.server.Store(newServer(s.db, s.ttl, s.now, zerolog.New(&s.log)))
	s.handler.Store(s.server.Load().handler())
}

// restart keeps nothing but what has been committed, as after a crash.
func (s *site) restart() {
	s.must(s.db.Close())
	s.open()
}

// stop closes the database as a server does, which notes the time.
func (s *site) stop() {
	ended, cancel := context.WithCancel(s.Context())
	cancel()
	s.db.DB.(*sqlite.DB).Watch(ended, s.ttl, zerolog.Nop())
	s.must(s.db.Close())
}

// step sets the system clock.
func (s *site) step(by time.Duration) { s.stepped.Add(int64(by)) }

func (s *site) sweep(limit int64) int64 {
	swept, _, err := retention.Keys(s.ttl).Step(s.db, limit)
	s.must(err)
	return swept
}

func (s *site) onPostgres() bool { return postgres.IsURL(s.database) }

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// caller has a new token for name.
func (s *site) caller(name string, role auth.Role) apitest.Caller {
	c := s.alice
	s.must(s.db.Write(func(tx db.Tx) (err error) {
		c.Token, err = auth.Add(tx, name, role)
		return err
	}))
	return c
}

func (s *site) exec(statement string) {
	s.Helper()
	s.must(s.db.Write(func(tx db.Tx) error { return tx.Exec(statement) }))
}

// advance stops the clock, the database's too, and moves it on.
func (s *site) advance(by time.Duration) {
	now := s.now().Add(by).UnixMilli()
	s.frozen.Store(now)
	if s.onPostgres() {
		s.exec(fmt.Sprintf(`CREATE OR REPLACE FUNCTION now_ms() RETURNS bigint LANGUAGE sql STABLE AS 'SELECT %d::bigint'`, now))
	}
}

// rows counts what keyed requests leave behind.
type rows struct{ orders, withdrawals, events, replays int }

func (s *site) wantRows(want rows) {
	s.Helper()
	var got rows
	s.must(s.db.QueryRow(`SELECT (SELECT count(*) FROM orders), (SELECT count(*) FROM withdrawals),
		(SELECT count(*) FROM events), (SELECT count(*) FROM request_replays)`,
	).Scan(&got.orders, &got.withdrawals, &got.events, &got.replays))
	if got != want {
		s.Fatalf("the database has %+v, want %+v", got, want)
	}
}

func (s *site) equal(got, want any) {
	s.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		s.Fatalf("got %v, want %v", got, want)
	}
}

// hookedDB lets a test step in around the next write of a request.
type hookedDB struct {
	db.DB
	hook atomic.Pointer[func(write func() error) error]
}

func (h *hookedDB) aroundNextWrite(hook func(write func() error) error) { h.hook.Store(&hook) }

func (h *hookedDB) Batch(clientID int64, size int, fn func(db.Tx) error) error {
	if hook := h.hook.Swap(nil); hook != nil {
		return (*hook)(func() error { return h.DB.Batch(clientID, size, fn) })
	}
	return h.DB.Batch(clientID, size, fn)
}

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

var document = sync.OnceValue(func() *openapi3.T {
	doc, err := openapi3.NewLoader().LoadFromData([]byte(api.Document))
	if err != nil {
		panic(err)
	}
	doc.Servers = nil // the router cannot resolve a relative URL, and without one it serves from /
	openapi3filter.RegisterBodyDecoder("text/html", openapi3filter.PlainBodyDecoder)
	openapi3filter.RegisterBodyDecoder(export.XLSX().ContentType, openapi3filter.FileBodyDecoder)
	return doc
})

var documentedRoutes = sync.OnceValues(func() (routers.Router, error) { return gorillamux.NewRouter(document()) })

// documented holds every response in every test to the OpenAPI document.
type documented struct {
	t    *testing.T
	next http.RoundTripper
}

func (d documented) RoundTrip(req *http.Request) (*http.Response, error) {
	res, err := d.next.RoundTrip(req)
	if err != nil || req.Method == http.MethodHead {
		return res, err
	}
	body, err := io.ReadAll(res.Body)
	res.Body.Close()
	if err != nil {
		return nil, err
	}
	res.Body = io.NopCloser(bytes.NewReader(body))

	router, err := documentedRoutes()
	if err != nil {
		return nil, err
	}
	route, _, err := router.FindRoute(req)
	if err != nil && (res.StatusCode == http.StatusNotFound || res.StatusCode == http.StatusMethodNotAllowed) {
		return res, nil
	}
	if err == nil {
		err = openapi3filter.ValidateResponse(req.Context(), &openapi3filter.ResponseValidationInput{
			RequestValidationInput: &openapi3filter.RequestValidationInput{Request: req, Route: route},
			Status:                 res.StatusCode, Header: res.Header, Body: io.NopCloser(bytes.NewReader(body)),
		})
	}
	if err != nil {
		d.t.Errorf("%s %s departs from openapi.json: %v", req.Method, req.URL.Path, err)
	}
	return res, nil
}
