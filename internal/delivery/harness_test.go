package delivery

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/db/postgres"
	"orderd/internal/db/sqlite"
	"orderd/internal/events"
	"orderd/internal/host"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

// box is a database with one destination, hq, and the receiver behind that.
type box struct {
	t      *testing.T
	db     db.DB
	feed   *events.Feed
	secret string

	mu       sync.Mutex
	answer   func(object string, r *http.Request) int // nil accepts all
	accepted []string                                 // "a.created"
	log      strings.Builder
	requests atomic.Int64
}

func onEachDatabase(t *testing.T, test func(t *testing.T, b *box)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) {
		test(t, newBox(t, openSQLite(t)))
	})
	t.Run("postgres", func(t *testing.T) {
		d, err := postgres.Open(t.Context(), pgtest.URL(t), true)
		must(t, err)
		test(t, newBox(t, d))
	})
}

func openSQLite(t *testing.T) db.DB {
	schema, err := os.ReadFile("../../schema.sql")
	must(t, err)
	d, err := sqlite.Open(filepath.Join(t.TempDir(), "orderd.db"),
		sqlite.Options{Schema: string(schema), Now: time.Now, Seed: func(db.Tx) error { return nil }})
	must(t, err)
	return d
}

// newBox makes a box whose destination is its own receiver.
func newBox(t *testing.T, d db.DB) *box {
	b := newBoxWithoutDestination(t, d)
	b.addDestination(apitest.Listen(t, b.receive))
	return b
}

func newBoxWithoutDestination(t *testing.T, d db.DB) *box {
	t.Cleanup(func() { must(t, d.Close()) })
	must(t, d.Write(func(tx db.Tx) error {
		_, err := auth.Add(tx, "alice", auth.Client)
		return err
	}))
	return &box{t: t, db: d, feed: events.NewFeed(d)}
}

func (b *box) addDestination(url string) {
	secret, err := Add(b.db, "hq", Settings{URL: url})
	must(b.t, err)
	b.secret = secret
}

func (b *box) receive(w http.ResponseWriter, r *http.Request) {
	var e struct {
		Type string
		Data struct{ ID string }
	}
	if body, _ := io.ReadAll(r.Body); json.Unmarshal(body, &e) != nil {
		panic(http.ErrAbortHandler) // the request was cut off
	}
	b.requests.Add(1)
	b.mu.Lock()
	answer := b.answer
	b.mu.Unlock()
	if answer != nil {
		if status := answer(e.Data.ID, r); status != 200 {
			w.WriteHeader(status)
			return
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.accepted = append(b.accepted, e.Data.ID+strings.TrimPrefix(e.Type, "order"))
}

func (b *box) answerWith(answer func(object string, r *http.Request) int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.answer = answer
}

// refuse answers status to the objects whose names start with prefix.
func (b *box) refuse(prefix string, status int) {
	b.answerWith(func(object string, _ *http.Request) int {
		if strings.HasPrefix(object, prefix) {
			return status
		}
		return 200
	})
}

// got is what the receiver has accepted of the objects whose names start with prefix.
func (b *box) got(prefix string) []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(b.accepted), func(name string) bool { return !strings.HasPrefix(name, prefix) })
}

func (b *box) wantGot(prefix string, want ...string) {
	b.t.Helper()
	if got := b.got(prefix); !slices.Equal(got, want) {
		b.t.Fatalf("the receiver has %v, want %v", got, want)
	}
}

// Write takes the servers' log.
func (b *box) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.log.Write(line)
}

func (b *box) logged(text string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.log.String(), text)
}

// emit commits events such as "a.created".
func (b *box) emit(names ...string) {
	b.t.Helper()
	must(b.t, b.db.Write(func(tx db.Tx) error {
		for _, name := range names {
			object, status, _ := strings.Cut(name, ".")
			if err := events.Add(tx, "order."+status, 1, object, db.JSON(`{"id":"`+object+`"}`)); err != nil {
				return err
			}
		}
		return nil
	}))
}

func many(prefix string, n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprint(prefix, i, ".created"))
	}
	return names
}

// service is a quick server that no other takes for its own former self.
func (b *box) service(name string) *Service {
	s := New(b.db, b.feed, host.Real(), zerolog.New(b))
	s.self = name
	s.period = 10 * time.Millisecond
	return s
}

func (b *box) run(s *Service) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { s.Run(ctx) })
	stop = func() {
		cancel()
		running.Wait()
	}
	b.t.Cleanup(stop)
	return stop
}

func (b *box) serve() (stop func()) { return b.run(b.service("server")) }

func (b *box) status() Status {
	b.t.Helper()
	list, err := List(b.db)
	must(b.t, err)
	return list.Data[0]
}

func (b *box) await(waiting int64, held int) (s Status) {
	b.t.Helper()
	apitest.Eventually(b.t, fmt.Sprint(waiting, " wait and ", held, " are held"), func() bool {
		s = b.status()
		return s.Waiting == waiting && len(s.Held) == held
	})
	return s
}

func (b *box) set(s Settings) (secret string) {
	b.t.Helper()
	secret, err := Set(b.db, "hq", s)
	must(b.t, err)
	return secret
}

func (b *box) exec(statement string) {
	b.t.Helper()
	must(b.t, b.db.Write(func(tx db.Tx) error { return tx.Exec(statement) }))
}

func (b *box) wantNumber(query string, want int64) {
	b.t.Helper()
	var got int64
	must(b.t, b.db.QueryRow(query).Scan(&got))
	if got != want {
		b.t.Fatalf("%s: got %d, want %d", query, got, want)
	}
}

func (b *box) cursor(seq int64) string {
	e, err := events.Get(b.db, seq)
	must(b.t, err)
	return e.Cursor
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
