package delivery

import (
	"errors"
	"fmt"
	"iter"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"orderd/internal/db"
	"orderd/internal/testutil/apitest"
)

func TestAHeldObjectKeepsItsOrderAcrossARestart(t *testing.T) {
	apitest.SkipIfShort(t)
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
		s = b.await(0, 0)
		if s.OldestWaitingAt != nil || s.LastError != nil || b.logged("events are held") != 1 {
			t.Errorf("got %+v, and %d warnings", s, b.logged("events are held"))
		}
		b.wantGot("bad", "bad.created", "bad.accepted", "bad.filled")
		b.wantGot("good", "good.created", "good.accepted")
		b.wantNumber(`SELECT count(*) FROM undelivered`, 0)
	})
}

func TestAnOutageIsLoggedWhenItBeginsAndEndsWithoutSecrets(t *testing.T) {
	apitest.SkipIfShort(t)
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

func (d *countedDB) Query(query string, args ...any) iter.Seq[db.Row] {
	d.reads.Add(1)
	return d.DB.Query(query, args...)
}

func (d *countedDB) Write(fn func(db.Tx) error) error {
	d.writes.Add(1)
	return d.DB.Write(fn)
}

func TestAServerThatIsAloneAndIdleWritesNothing(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		s := b.service("server")
		d := &countedDB{DB: b.db}
		s.db = d
		b.emit("a.created")
		b.run(s)
		b.await(0, 0)
		goal := d.reads.Load() + 30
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
	apitest.SkipIfShort(t)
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
		apitest.Eventually(t, "a request hangs", func() bool { return b.requests.Load() > 1 })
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
		until := b.row().OldSecretUntil
		b.wantNumber(fmt.Sprintf(`SELECT (%d - now_ms() + 1800000) / 3600000`, until), 24)
		b.exec(fmt.Sprintf(`UPDATE destinations SET target = replace(target, '%d', '%d')`, until, until-(24*time.Hour).Milliseconds()))
		awaitSignatures(1)
	})
}

func TestWaitingIsCountedForAThousandEventsAndThenEstimatedByIDs(t *testing.T) {
	onEachDatabase(t, func(_ *testing.T, b *box) {
		b.emit(many("a", 2500)...)
		b.await(2500, 0)
		b.exec(`DELETE FROM events WHERE id % 5 = 1 AND id < 1250`) // gaps, as rollbacks leave them on PostgreSQL
		b.await(2250, 0)
		b.exec(`DELETE FROM events WHERE id = 2000`)
		b.await(2250, 0)
		b.serve()
		b.await(0, 0)
	})
}

func TestAWebPageIsWarnedOfOnceUntilTheAnswerIsNamed(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.set(Settings{URL: apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>Sign in</html>") })})
		for range 2 {
			stop := b.serve()
			b.emit(many("a", 10)...)
			if s := b.await(0, 0); s.Warning == nil || !strings.Contains(*s.Warning, "--expect") {
				t.Fatalf("got %+v", s)
			}
			stop()
			b.set(Settings{Paused: new(false)})
		}
		b.set(Settings{Expect: new("{id}")})
		if b.status().Warning != nil || b.logged("--expect") != 1 {
			t.Errorf("got %+v, and %s", b.status(), &b.log)
		}
	})
}

func TestAnEventThatHasFailedIsReadAgain(t *testing.T) {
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

func TestADamagedEventHoldsOnlyItsOwnObject(t *testing.T) {
	apitest.SkipIfShort(t)
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.emit("bad.created", "bad.accepted", "good.created")
		b.exec(`UPDATE events SET data = '{"id' WHERE id = 1`)
		b.serve()
		if s := b.await(2, 1); !strings.Contains(s.Held[0].Error, "damaged") {
			t.Errorf("got %+v", s)
		}
		must(t, Skip(b.db, "hq", "bad_order_created"))
		b.await(0, 0)
		b.wantGot("", "good.created", "bad.accepted")
	})
}

// A failover to a standby that lags does this under a running server.
func TestEventsThatGetTheIDsOfLostOnesAreSent(t *testing.T) {
	for _, saved := range []bool{true, false} {
		t.Run(fmt.Sprint("saved=", saved), func(t *testing.T) {
			onEachDatabase(t, func(t *testing.T, b *box) {
				s := b.service("server")
				d := &stuckDB{DB: b.db}
				s.db = d
				b.exec(`UPDATE destinations SET epoch = 1`)
				b.run(s)
				apitest.Eventually(t, "it has the lease", func() bool { return b.row().holder != "" })
				d.stuck.Store(!saved)
				b.emit("lost.created", "lost.accepted", "gone.created")
				apitest.Eventually(t, "they are sent", func() bool { return len(b.got("")) == 3 && (!saved || b.status().Waiting == 0) })
				must(t, b.db.Write(func(tx db.Tx) error {
					return errors.Join(
						tx.Exec(`DELETE FROM undelivered`),
						tx.Exec(`UPDATE destinations SET epoch = 1, position = 0`),
						tx.Exec(`UPDATE events SET created_at = created_at + 1, object_id = 'new' || id, data = '{"id":"new' || id || '"}'`),
					)
				}))
				d.stuck.Store(false)
				apitest.Eventually(t, "the new ones are sent", func() bool { return len(b.got("new")) >= 3 })
			})
		})
	}
}

// stuckDB fails to write while it is stuck.
type stuckDB struct {
	db.DB
	stuck atomic.Bool
}

func (d *stuckDB) Write(fn func(db.Tx) error) error {
	if d.stuck.Load() {
		return db.ErrUnavailable
	}
	return d.DB.Write(fn)
}

func TestTheListAndTheLogNameTheLimitThatStopsNewEvents(t *testing.T) {
	apitest.SkipIfShort(t)
	onEachDatabase(t, func(t *testing.T, b *box) {
		const limit = "the limit of 2000 waiting objects"
		b.refuse("bad", 422)
		b.emit(many("bad", maxObjects+pageEvents)...)
		b.emit("good.created")
		b.serve()
		apitest.Eventually(t, "the list names the limit", func() bool {
			s := b.status()
			return s.LastError != nil && strings.Contains(*s.LastError, limit)
		})
		b.wantGot("good")

		b.answerWith(nil)
		b.set(Settings{})
		if s := b.await(0, 0); s.LastError != nil || b.logged(limit) != 1 {
			t.Errorf("got %+v, and %s", s, &b.log)
		}
	})
}

func TestACommandRetriesEveryFailingEventAtOnce(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.refuse("bad", 422)
		b.emit(many("bad", 100)...)
		b.serve()
		apitest.Eventually(t, "each has failed", func() bool {
			rows, err := readUndelivered(b.db, "hq")
			must(t, err)
			return len(rows) == 100 && rows[99].reason != ""
		})
		b.answerWith(func(object string, _ *http.Request) int {
			if object == "bad70" {
				return 200
			}
			return 422
		})
		b.set(Settings{})
		apitest.Eventually(t, "the mended one is sent", func() bool { return len(b.got("bad70")) == 1 })
	})
}
