package main

// What happens between requests that are under way together: in one shared
// commit on SQLite, and in overlapping transactions on PostgreSQL.

import (
	"context"
	"errors"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/retention"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

func inBackground(send func() answer) <-chan answer {
	result := make(chan answer, 1)
	go func() { result <- send() }()
	return result
}

// holdOpen starts a write that places alice's order under key, and keeps its
// transaction open. end lets it commit or, given an error, roll back.
func holdOpen(s *site, key string) (order response, end func(error) error) {
	alice, err := auth.Find(s.db, "alice")
	s.must(err)
	p, err := fingerprint([]byte(anOrder))
	s.must(err)
	place, err := placeOrder(request{clientID: alice.ID, clientName: alice.Name, body: fields.NewBody(p.members, p.sent)})
	s.must(err)
	placed, verdict, ended := make(chan response), make(chan error), make(chan error, 1)
	go func() {
		ended <- s.db.Write(func(tx db.Tx) error {
			res, err := place(tx)
			held := replay{attempt{clientID: alice.ID, key: key, method: "POST", path: "/orders", hash: p.hash}, res, tx.Now().Steady.Add(testTTL)}
			err = errors.Join(err, claim(tx, held), tx.QueryRow(`SELECT 1`).Scan(new(int))) // the query sends what is held back
			placed <- res
			return errors.Join(err, <-verdict)
		})
	}()
	s.Cleanup(func() { close(verdict) }) // should the test fail first
	return <-placed, func(err error) error { verdict <- err; return <-ended }
}

func TestOneSharedCommitHoldsEveryKindOfRequest(t *testing.T) {
	s := newSite(t, filepath.Join(t.TempDir(), "orderd.db"))
	s.exec(`CREATE TRIGGER sabotage BEFORE INSERT ON request_replays WHEN new.request_key = 'fails' BEGIN SELECT RAISE(ABORT, 'no'); END`)
	s.operator.Put("/admin/instruments/DE0007164600", `{"tradable":false}`).Want(200)
	commits := s.db.Stats().Commits
	_, end := holdOpen(s, "held")
	var queued []<-chan answer
	queue := func(send func() answer) <-chan answer {
		queued = append(queued, inBackground(send))
		apitest.Eventually(t, "the write is queued", func() bool { return s.db.Stats().Waiting == len(queued) })
		return queued[len(queued)-1]
	}
	post := func(key, body string) <-chan answer {
		return queue(func() answer { return s.alice.Post("/orders", key, body) })
	}

	first, duplicate, mismatch := post("a", anOrder), post("a", anOrder), post("a", anotherOrder)
	refused, corrected, failed := post("b", orderWith(`"instrument":"DE0007164600"`)), post("b", anOrder), post("fails", anOrder)
	ctx, hangUp := context.WithCancel(t.Context())
	gone := queue(func() answer {
		req, _ := http.NewRequestWithContext(ctx, "POST", s.alice.URL+"/orders", strings.NewReader(anOrder))
		req.Header = http.Header{"Authorization": {"Bearer " + s.alice.Token}, "Idempotency-Key": {"gone"}}
		res, err := s.alice.HTTP.Do(req) //nolint:bodyclose // Read closes it
		return apitest.Read(t, res, err)
	})
	last := post("c", anOrder)
	hangUp()
	s.equal(errors.Is((<-gone).Err, context.Canceled), true)
	s.must(end(nil))

	(<-duplicate).WantReplayOf((<-first).WantFirst(201))
	(<-mismatch).WantProblem(422, payloadMismatch)
	(<-refused).WantProblem(422, payloadMismatch) // by the time it is answered, the key is the corrected request's
	(<-corrected).WantFirst(201)
	(<-failed).WantProblem(500, "internal")
	(<-last).WantFirst(201)
	s.equal(s.alice.Post("/orders", "gone", anOrder).Want(201).Replayed(), true)
	s.equal(s.db.Stats().Commits, commits+1)
	s.wantRows(rows{orders: 5, events: 5, replays: 5})
}

func onPostgres(t *testing.T) *site {
	t.Parallel()
	return newSite(t, pgtest.URL(t))
}

// blocked sends a request, and returns once the database makes it wait.
func blocked(s *site, send func() answer) <-chan answer {
	result := inBackground(send)
	apitest.Eventually(s.T, "the request waits for a lock", func() bool {
		if len(result) > 0 {
			s.Fatalf("the request did not wait: %v", <-result)
		}
		return s.db.QueryRow(`SELECT pid FROM pg_stat_activity
			WHERE application_name = current_setting('application_name') AND wait_event_type = 'Lock'`).Scan(new(int)) == nil
	})
	return result
}

var errRollBack = errors.New("roll back")

func TestALoserWaitsForTheWinnerWhichMayRollBack(t *testing.T) {
	s := onPostgres(t)
	order, end := holdOpen(s, "commits")
	loser := blocked(s, func() answer { return s.alice.Post("/orders", "commits", anOrder) })
	s.must(end(nil))
	s.equal((<-loser).Want(201).Body, order.body)

	_, end = holdOpen(s, "rolls back")
	loser = blocked(s, func() answer { return s.alice.Post("/orders", "rolls back", anOrder) })
	s.equal(end(errRollBack), errRollBack)
	(<-loser).WantFirst(201)
	s.wantRows(rows{orders: 2, events: 2, replays: 2})
}

func TestAFrozenServerLosesItsHoldOnAKey(t *testing.T) {
	s := onPostgres(t)
	_, thaw := holdOpen(s, "k")
	s.alice.Post("/orders", "k", anOrder).WantFirst(201)
	s.equal(errors.Is(thaw(nil), db.ErrUnavailable), true)
	s.wantRows(rows{orders: 1, events: 1, replays: 1})
}

func TestAClosingWaitsForTheOrdersThatHavePassed(t *testing.T) {
	s := onPostgres(t)
	for _, gate := range []string{"/admin/market", "/admin/accounts/alice"} {
		_, end := holdOpen(s, gate)
		closing := blocked(s, func() answer { return s.operator.Put(gate, `{"open":false}`) })
		s.must(end(nil))
		(<-closing).Want(200)
		s.alice.Post("/orders", "late", anOrder).Want(422)
		s.operator.Put(gate, `{"open":true}`).Want(200)
	}
}

func TestTheFeedSkipsNoEventThatCommitsLate(t *testing.T) {
	s := onPostgres(t)
	early, end := holdOpen(s, "early")
	late := s.bob.Post("/orders", "late", anOrder).WantFirst(201)
	read := inBackground(func() answer { return s.operator.Get("/admin/events") })
	apitest.Eventually(t, "the reader has seen the gap", func() bool {
		return len(read) > 0 || s.db.QueryRow(`SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()
			AND application_name = current_setting('application_name') AND query LIKE '%max(l' || 'ag)%'`).Scan(new(int)) == nil
	})
	s.must(end(nil))
	var page struct{ Data []apitest.Event }
	(<-read).Decode(&page)
	s.equal(len(page.Data), 2)
	s.equal("/orders/"+page.Data[0].Data.ID, early.location)
	s.equal("/orders/"+page.Data[1].Data.ID, late.Location())
}

func TestTheSweepSparesAKeyThatIsClaimedMeanwhile(t *testing.T) {
	s := onPostgres(t)
	s.alice.Post("/orders", "k", anOrder).WantFirst(201)
	s.advance(testTTL)
	order, end := holdOpen(s, "k")
	swept := blocked(s, func() answer {
		_, _, err := retention.Keys(s.ttl).Step(s.db, 10)
		return answer{Err: err}
	})
	s.must(end(nil))
	s.must((<-swept).Err)
	s.equal(s.alice.Post("/orders", "k", anOrder).Body, order.body)
}

func TestExpiryGoesByTheDatabasesClock(t *testing.T) {
	s := onPostgres(t)
	first := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
	s.frozen.Store(s.now().Add(2 * testTTL).UnixMilli()) // the server's clock alone
	s.equal(s.sweep(10), 0)
	s.alice.Post("/orders", "k", anOrder).WantReplayOf(first)
}
