package delivery

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"orderd/internal/apitest"
	"orderd/internal/db"
	"orderd/internal/events"
)

func TestAHeldObjectKeepsItsOrderAcrossARestart(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.refuse("bad", 500)
		b.emit("bad.created", "bad.accepted", "good.created")
		stop := b.serve()
		s := b.await(2, 1)
		if s.Held[0] != (Held{"bad_order_created", "500 Internal Server Error"}) || s.OldestWaitingAt == nil || s.LastError == nil {
			t.Errorf("got %+v", s)
		}
		stop()

		b.emit("bad.filled", "good.accepted")
		b.serve()
		b.await(3, 1)
		b.answerWith(nil)
		if s = b.await(0, 0); s.OldestWaitingAt != nil || s.LastError != nil || b.logged("events are held") != 1 {
			t.Errorf("got %+v, and %d warnings", s, b.logged("events are held"))
		}
		b.wantGot("bad", "bad.created", "bad.accepted", "bad.filled")
		b.wantGot("good", "good.created", "good.accepted")
		b.wantNumber(`SELECT count(*) FROM undelivered`, 0)
	})
}

func TestAnOutageIsLoggedWhenItBeginsAndEndsWithoutSecrets(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.refuse("", 503)
		b.set(Settings{URL: strings.Replace(b.status().URL, "://", "://box:hunter2@", 1) + "?key=hunter2", Headers: []string{"A: hunter2"}})
		b.emit(many("a", 100)...)
		b.serve()
		apitest.Eventually(t, "the outage is logged", func() bool { return b.logged("is down") > 0 })
		b.await(100, 0)
		b.answerWith(nil)
		b.set(Settings{}) // which spares the wait for the next probe
		b.await(0, 0)
		if b.logged("is down") != 1 || b.logged("is up") != 1 || b.logged("\n") != 3 || b.logged("hunter2")+b.logged(b.secret) > 0 {
			t.Errorf("got %s", &b.log)
		}
	})
}

// countedDB counts the calls of a server.
type countedDB struct {
	db.DB
	reads, writes atomic.Int64
}

func (d *countedDB) QueryRow(query string, args ...any) db.Row {
	d.reads.Add(1)
	return d.DB.QueryRow(query, args...)
}

func (d *countedDB) Write(fn func(db.Tx) error) error {
	d.writes.Add(1)
	return d.DB.Write(fn)
}

func TestAServerThatIsAloneAndIdleWritesNothing(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		s, d := b.service("server"), &countedDB{DB: b.db}
		s.db, s.pace.challenge = d, 0
		b.emit("a.created")
		b.run(s)
		b.await(0, 0)
		goal := d.reads.Load() + 100
		apitest.Eventually(t, "it has idled", func() bool { return d.reads.Load() > goal })
		if n := d.writes.Load(); n != 2 {
			t.Errorf("%d writes, want one for the lease and one for the event", n)
		}
	})
}

func TestAStopWaitsForRequestsAndRepeatsNothing(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.emit(many("a", 300)...)
		for goal := 50; goal < 300; goal += 100 {
			stop := b.serve()
			apitest.Eventually(t, "some are sent", func() bool { return len(b.got("")) >= goal })
			stop()
			if waiting := b.status().Waiting; int(waiting)+len(b.got("")) != 300 {
				t.Fatalf("%d wait and %d were accepted", waiting, len(b.got("")))
			}
		}
		b.wantNumber(`SELECT count(*) FROM destinations WHERE sender = ''`, 1)
	})
}

func TestANewURLTakesOverFromOneThatHangs(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.emit("a.created")
		b.serve()
		b.await(0, 0)
		b.answerWith(func(_ string, r *http.Request) int {
			if r.URL.Path != "/new" {
				<-r.Context().Done()
				return 500
			}
			return 200
		})
		b.emit(many("b", 40)...)
		apitest.Eventually(t, "all requests hang", func() bool { return b.requests.Load() == 1+32 })
		b.set(Settings{URL: b.status().URL + "/new"})
		b.await(0, 0)
		if got := b.got(""); len(got) != 41 {
			t.Errorf("got %v", got)
		}
	})
}

func TestTheOldSecretSignsFor24Hours(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		var signatures atomic.Int64
		b.answerWith(func(_ string, r *http.Request) int {
			signatures.Store(int64(len(strings.Fields(r.Header.Get("Webhook-Signature")))))
			return 200
		})
		awaitSignatures := func(n int64) {
			apitest.Eventually(t, "the signatures change", func() bool {
				b.emit("a.created")
				b.await(0, 0)
				return signatures.Load() == n
			})
		}
		b.serve()
		awaitSignatures(1)
		if secret := b.set(Settings{NewSecret: true}); secret == b.secret || !strings.HasPrefix(secret, "whsec_") {
			t.Errorf("got %s", secret)
		}
		awaitSignatures(2)
		b.wantNumber(`SELECT (old_secret_until - now_ms() + 1800000) / 3600000 FROM destinations`, 24)
		b.exec(`UPDATE destinations SET old_secret_until = now_ms()`)
		awaitSignatures(1)
	})
}

func TestWaitingIsExactAndMostlyCountedAlready(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		const uncounted = `SELECT count(*) FROM events WHERE id > (SELECT counted_to FROM destinations)`
		var room atomic.Int64
		b.answerWith(func(string, *http.Request) int {
			if room.Add(-1) < 0 {
				return 503
			}
			return 200
		})
		b.emit(many("a", 2500)...)
		b.exec(`DELETE FROM events WHERE id % 5 = 1`) // gaps, as rollbacks leave them on PostgreSQL
		b.await(2000, 0)
		for _, n := range []int64{100, 200} {
			room.Store(n)
			stop := b.serve()
			apitest.Eventually(t, "the receiver is full", func() bool { return room.Load() < 0 })
			stop()
			if got := b.status().Waiting; int(got) != 2000-len(b.got("")) {
				t.Fatalf("%d wait after %d were accepted", got, len(b.got("")))
			}
			b.wantNumber(uncounted, 0)
		}
		b.set(Settings{From: "start"})
		b.await(2000, 0)
		b.wantNumber(uncounted, 0)
	})
}

func TestLargeEventsBeyondTheMemoryLimitAreReadAgain(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.emit(many("a", 100)...)
		b.exec(`UPDATE events SET data = '{"id":"' || object_id || '","more":"` + strings.Repeat("x", 64<<10) + `"}'`)
		var once sync.Map
		b.answerWith(func(object string, r *http.Request) int {
			if before, again := once.LoadOrStore(object, r.ContentLength); !again && object < "a2" {
				return 500
			} else if before != r.ContentLength || r.ContentLength < 64<<10 {
				t.Errorf("%s had %d bytes and then %d", object, before, r.ContentLength)
			}
			return 200
		})
		b.serve()
		b.await(0, 0)
		if got := b.got(""); len(slices.Compact(slices.Sorted(slices.Values(got)))) != 100 {
			t.Errorf("got %v", got)
		}
	})
}

// A failover to a standby that lags does this under a running server.
func TestEventsThatGetTheIDsOfLostOnesAreSent(t *testing.T) {
	for name, save := range map[string]time.Duration{"saved": 0, "unsaved": time.Hour} {
		t.Run(name, func(t *testing.T) {
			onEachDatabase(t, func(t *testing.T, b *box) {
				s := b.service("server")
				s.pace.save = save
				b.emit("lost.created", "lost.accepted", "gone.created")
				b.run(s)
				apitest.Eventually(t, "they are sent", func() bool { return len(b.got("")) == 3 })
				must(t, b.db.Write(func(tx db.Tx) error {
					return errors.Join(
						tx.Exec(`DELETE FROM undelivered`),
						tx.Exec(`UPDATE destinations SET epoch = 0, position = 0, counted_to = 0`),
						tx.Exec(`UPDATE events SET created_at = created_at + 1, object_id = 'new' || id, data = '{"id":"new' || id || '"}'`),
						events.Add(tx, "order.created", 1, "new", `{"id":"new"}`),
					)
				}))
				apitest.Eventually(t, "the new ones are sent", func() bool { return len(b.got("new")) >= 4 })
			})
		})
	}
}
