//go:build unix

package e2e

import (
	"crypto/rand"
	"database/sql"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	_ "modernc.org/sqlite"

	"orderd/internal/db/postgres"
	"orderd/internal/testutil/apitest"
)

const workers = 8

// ledger is every key sent, with its first acknowledgement if there was one.
type ledger struct {
	mu    sync.Mutex
	sent  map[string]apitest.Answer
	acked atomic.Int64
}

// bodyFor has the key in its metadata, so that the audit can tell whose order is whose.
func bodyFor(key string) string {
	return strings.TrimSuffix(apitest.Order, "}") + `,"metadata":{"key":"` + key + `"}}`
}

// record notes an attempt. Under a fault it may get 503 or nothing, but no other
// failure, and never two different results.
func (d *deployment) record(key string, a apitest.Answer) apitest.Answer {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch first := d.sent[key]; {
	case a.Status == 201 && first.Status == 0:
		d.sent[key] = a
		d.acked.Add(1)
	case a.Status == 201 && !a.Same(first):
		d.t.Errorf("key %s was acknowledged as %v and then as %v", key, first, a)
	case a.Status == 201 || a.Status == 0 || a.Status == 503 && a.Header.Get("Retry-After") != "":
		d.sent[key] = first
	default:
		d.t.Errorf("key %s: got %v", key, a)
	}
	return a
}

func (d *deployment) send(c apitest.Caller, key string) apitest.Answer {
	return d.record(key, c.Post("/orders", key, bodyFor(key)))
}

// load sends new keys until it is stopped, each to all the servers at once.
func (d *deployment) load(servers ...*server) (stop func()) {
	var stopped atomic.Bool
	var all sync.WaitGroup
	for range workers {
		all.Go(func() {
			for !stopped.Load() {
				key := rand.Text()
				answers := apitest.Together(len(servers), func(i int) apitest.Answer { return d.send(servers[i].client, key) })
				if !slices.ContainsFunc(answers, func(a apitest.Answer) bool { return a.Status == 201 }) {
					time.Sleep(5 * time.Millisecond) // as a client backs off
				}
			}
		})
	}
	stop = func() { stopped.Store(true); all.Wait() }
	d.t.Cleanup(stop)
	return stop
}

// awaitAcks returns once n more keys have been acknowledged.
func (d *deployment) awaitAcks(n int) {
	d.t.Helper()
	goal := d.acked.Load() + int64(n)
	apitest.Eventually(d.t, "orders are acknowledged", func() bool { return d.acked.Load() >= goal })
}

// audit retries every key once, and then holds the database to the promise:
// each acknowledged response replays byte for byte, no key is stuck, each key
// has one order and one event, and the file is sound.
func (d *deployment) audit(s *server) {
	t := d.t
	t.Helper()
	keys := slices.Collect(maps.Keys(d.sent))
	if d.acked.Load() == 0 {
		t.Fatal("nothing was acknowledged, so there is nothing to audit")
	}
	before := maps.Clone(d.sent)
	var faults atomic.Int64
	fault := func(format string, args ...any) {
		if faults.Add(1) <= 3 {
			t.Errorf(format, args...)
		}
	}
	var all sync.WaitGroup
	for share := range slices.Chunk(keys, len(keys)/workers+1) {
		all.Go(func() {
			for _, key := range share {
				switch got, first := s.client.Post("/orders", key, bodyFor(key)), before[key]; {
				case got.Status != 201:
					fault("key %s is stuck: %v", key, got)
				case first.Status != 0 && (!got.Replayed() || !got.Same(first)):
					fault("key %s was acknowledged as %v but is now %v", key, first, got)
				default:
					d.record(key, got)
				}
			}
		})
	}
	all.Wait()

	var created []apitest.Object
	for _, e := range apitest.All[apitest.Event](s.operator, "/admin/events", "") {
		if e.Type == "order.created" {
			created = append(created, e.Data)
		}
	}
	for what, objects := range map[string][]apitest.Object{"orders": apitest.All[apitest.Object](s.client, "/orders", ""), "events": created} {
		for _, o := range objects {
			if d.sent[o.Metadata.Key].Location() != "/orders/"+o.ID {
				fault("among the %s, key %s has %s, which is not what it replays", what, o.Metadata.Key, o.ID)
			}
		}
		if len(objects) != len(keys) {
			fault("%d keys have %d %s", len(keys), len(objects), what)
		}
	}

	if !postgres.IsURL(d.db) {
		var verdict string
		if must(t, d.sqlite().QueryRow(`PRAGMA integrity_check`).Scan(&verdict)); verdict != "ok" {
			fault("integrity_check: %s", verdict)
		}
	}
	if faults.Load() > 0 {
		t.Fatalf("the audit found %d faults", faults.Load())
	}
}

// sqlite opens the file as another program would. It holds the file only
// during a query or a transaction.
func (d *deployment) sqlite() *sql.DB {
	file, err := sql.Open("sqlite", d.db+"?_pragma=busy_timeout(10000)&_txlock=immediate")
	must(d.t, err)
	file.SetMaxIdleConns(0)
	d.t.Cleanup(func() { file.Close() })
	return file
}
