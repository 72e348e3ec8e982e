//go:build unix

package e2e

// What happens when a connection to PostgreSQL falls silent.

import (
	"bytes"
	"context"
	"io"
	"net"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

func TestAConnectionLostDuringCommit(t *testing.T) {
	d := deploy(t, pgtest.URL(t))
	var cut atomic.Bool
	s := d.serveThrough(untouched, func(to io.Writer) io.Writer {
		inserted := false // which tells the order's commit from the sweep's
		return writerFunc(func(p []byte) (int, error) {
			inserted = inserted || bytes.Contains(p, []byte("INSERT 0 1\x00"))
			if inserted && bytes.Contains(p, []byte("COMMIT\x00")) && !cut.Swap(true) {
				return 0, syscall.ECONNRESET
			}
			return to.Write(p)
		})
	})
	d.send(s.client, "k").WantProblem(503, "unavailable")
	if !d.send(s.client, "k").Want(201).Replayed() {
		t.Error("the retry did not find the commit")
	}
	d.audit(s)
}

// cutOff leaves the order "halfway" in the database, and kills its server.
func (d *deployment) cutOff() {
	dying := d.serveThrough(stallHalfway(d.t.Context().Done()), untouched)
	lost := inBackground(func() apitest.Answer { return d.send(dying.client, "halfway") })
	d.awaitHalfway()
	dying.kill()
	<-lost
}

func TestAServerCutOffInMidSentenceHoldsNothingForLong(t *testing.T) {
	t.Parallel()
	key := func(d *deployment, s *server, _ string) apitest.Answer { return d.send(s.client, "halfway") }
	for name, c := range map[string]struct {
		defaults string
		blocked  func(d *deployment, s *server, cursor string) apitest.Answer
	}{
		"key":                      {"", key},
		"key, with a lock_timeout": {"&lock_timeout=50ms", key},
		"key, with no activities":  {"&track_activities=off", key},
		"feed": {"&track_activities=off", func(_ *deployment, s *server, cursor string) apitest.Answer {
			return s.operator.Get("/admin/events?cursor=" + cursor)
		}},
		"closing": {"&lock_timeout=50ms", func(_ *deployment, s *server, _ string) apitest.Answer {
			return s.operator.Put("/admin/market", `{"open":true}`)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := deploy(t, pgtest.URL(t)+c.defaults)
			healthy := d.serve()
			d.send(healthy.client, "earlier").Want(201)
			d.cutOff()
			d.send(healthy.client, "later").Want(201)
			page := healthy.operator.Get("/admin/events").Want(200)
			if !strings.Contains(page.Body, "earlier") || strings.Contains(page.Body, "later") {
				t.Fatalf("the feed does not stop before the event that may yet commit: %v", page)
			}

			got := c.blocked(d, healthy, page.Field("next"))
			if name == "feed" { // a reader goes on within its request
				if !strings.Contains(got.Want(200).Body, "later") {
					t.Fatalf("got %v", got)
				}
			} else {
				got.WantProblem(503, "unavailable")
				if again := c.blocked(d, healthy, page.Field("next")); again.Status/100 != 2 {
					t.Fatalf("got %v", again)
				}
			}
			d.audit(healthy)
		})
	}
}

// The reader's next event lies beyond the stalled writer, and something that it
// will never see lies before.
func TestAGapBeforeAStalledWriterStopsNeitherFeedNorDelivery(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	t.Run("another client's event", func(t *testing.T) {
		t.Parallel()
		d := deploy(t, pgtest.URL(t))
		healthy := d.serve()
		bob := healthy.client
		bob.Token = output(t, orderd(t, "token", "add", "--db", d.db, "bob"))
		bob.Post("/orders", "k", apitest.Order).Want(201)
		d.cutOff()
		d.send(healthy.client, "later").Want(201)

		if page := healthy.client.Get("/events").Want(200); !strings.Contains(page.Body, "later") {
			t.Errorf("got %v", page)
		}
	})
	t.Run("an id that a refused order has used up", func(t *testing.T) {
		t.Parallel()
		d, receiver := deploy(t, pgtest.URL(t)), newOffice(t)
		healthy := d.serve()
		healthy.operator.Put("/admin/market", `{"open":false}`).Want(200)
		healthy.client.Post("/orders", "refused", apitest.Order).WantProblem(422, "market_closed")
		healthy.operator.Put("/admin/market", `{"open":true}`).Want(200)
		d.cutOff()
		d.send(healthy.client, "later").Want(201)

		receiver.subscribe(d, "hq", receiver.url)
		receiver.awaitEvents(1)
	})
}

func TestASessionThatGoesOnToCommitIsNotEvicted(t *testing.T) {
	t.Parallel()
	primary := startCluster(t)
	d := deploy(t, urlOf(primary)+"&search_path=public,pg_catalog&application_name=orderd")
	conn := pgtest.Connect(t, d.db)
	sessions := func(waitingFor string) (n int) {
		must(t, conn.QueryRow(t.Context(), `SELECT count(*) FROM pg_stat_activity WHERE wait_event = $1`, waitingFor).Scan(&n))
		return n
	}
	// This holds an eviction between its look and its signal.
	pgtest.Exec(t, conn, `SELECT pg_advisory_lock(1);
		CREATE FUNCTION pg_terminate_backend(int, bigint) RETURNS boolean LANGUAGE sql AS
		'SELECT pg_advisory_xact_lock(1); SELECT pg_catalog.pg_terminate_backend($1, $2)'`)

	resumed := make(chan struct{})
	healthy, slow := d.serve(), d.serveThrough(stallHalfway(resumed), untouched)
	first := inBackground(func() apitest.Answer { return d.send(slow.client, "halfway") })
	d.awaitHalfway()
	pgtest.Exec(t, conn, `ALTER SYSTEM SET synchronous_standby_names = 'away'`)
	primary.ctl("reload")
	retry := inBackground(func() apitest.Answer { return d.send(healthy.client, "halfway") })
	apitest.Eventually(t, "the eviction has looked", func() bool { return sessions("advisory") > 0 })
	close(resumed)
	apitest.Eventually(t, "the slow server has tried to commit", func() bool {
		return len(first) > 0 || sessions("SyncRep") > 0 || sessions("advisory") > 1
	})
	pgtest.Exec(t, conn, `SELECT pg_advisory_unlock(1)`)

	(<-retry).WantProblem(503, "unavailable")
	(<-first).WantProblem(503, "unavailable")
	if orders := apitest.All[struct{ ID string }](healthy.client, "/orders", ""); len(orders) > 0 {
		t.Errorf("the standby lacks %v", orders)
	}
}

func TestOnceTheNewPrimaryIsReadyASilentOneCostsOneRequestAtMost(t *testing.T) {
	t.Parallel()
	d := deploy(t, pgtest.URL(t))
	// The connections of an earlier primary hear nothing, and are not closed.
	var primary atomic.Int64
	s := d.serveThrough(func(to io.Writer) io.Writer {
		its := primary.Load()
		return writerFunc(func(p []byte) (int, error) {
			if its != primary.Load() {
				return len(p), nil
			}
			return to.Write(p)
		})
	}, untouched)

	// Closings that wait for a lock fill the pool.
	conn := pgtest.Connect(t, d.db)
	pgtest.Exec(t, conn, `BEGIN; LOCK TABLE closures`)
	var closings sync.WaitGroup
	for range 12 {
		closings.Go(func() { s.operator.Put("/admin/market", `{"open":true}`) })
	}
	apitest.Eventually(t, "the pool is full", func() bool {
		return conn.QueryRow(t.Context(), `SELECT 1 FROM pg_stat_activity, pg_stat_clear_snapshot()
			WHERE application_name = current_setting('application_name') HAVING count(*) > 12`).Scan(new(int)) == nil
	})
	pgtest.Exec(t, conn, `COMMIT`)
	closings.Wait()

	primary.Add(1)
	if a := d.send(s.client, "k"); a.Status != 201 {
		a.WantProblem(503, "unavailable")
		d.send(s.client, "k").Want(201)
	}
	d.audit(s)
}

// serveThrough starts a server that reaches the database through a proxy. When
// the server hangs up, the database is not told, as after a power cut.
func (d *deployment) serveThrough(requests, results filter) *server {
	u, err := url.Parse(d.db)
	must(d.t, err)
	database := u.Host
	u.Host = acceptWith(d.t, func(near net.Conn) {
		if far, err := net.Dial("tcp", database); err == nil {
			context.AfterFunc(d.t.Context(), func() { far.Close() })
			go func() { _, _ = io.Copy(requests(far), near) }()
			_, _ = io.Copy(results(near), far)
		}
	})
	return d.serve("--db", u.String())
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// filter stands between one end of a connection and the other.
type filter func(to io.Writer) io.Writer

func untouched(to io.Writer) io.Writer { return to }

// stallHalfway passes on the order "halfway", whole but for the end of its last
// message, until resumed. No timeout of PostgreSQL's runs in that state.
func stallHalfway(resumed <-chan struct{}) filter {
	return func(to io.Writer) io.Writer {
		return writerFunc(func(p []byte) (n int, _ error) {
			if bytes.Contains(p, []byte(`"metadata":{"key":"halfway"}`)) {
				n, _ = to.Write(p[:len(p)-3]) // an error comes again below
				<-resumed
			}
			rest, err := to.Write(p[n:])
			return n + rest, err
		})
	}
}

// awaitHalfway waits for the database to run that order. That its bytes were sent
// is not enough: a rival could still be first.
func (d *deployment) awaitHalfway() {
	conn := pgtest.Connect(d.t, d.db)
	apitest.Eventually(d.t, "the database has run the batch", func() bool {
		return conn.QueryRow(d.t.Context(), `SELECT 1 FROM pg_stat_activity WHERE application_name = current_setting('application_name')
			AND backend_xid IS NOT NULL AND wait_event = 'ClientRead'`).Scan(new(int)) == nil
	})
}
