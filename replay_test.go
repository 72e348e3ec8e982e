package main

// The specification: each rule, over real HTTP, on each database.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/problem"
	"orderd/internal/retention"
	"orderd/internal/testutil/apitest"
)

const (
	payloadMismatch  = "idempotency_payload_mismatch"
	endpointMismatch = "idempotency_endpoint_mismatch"
)

func TestRule1_ARetryGetsTheOriginalResponse(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		order := s.alice.Post("/orders", "order", anOrder).WantFirst(201)
		withdrawal := s.alice.Post("/withdrawals", "withdrawal", aWithdrawal).WantFirst(201)
		cancel := s.alice.Post(order.Location()+"/cancel", "cancel", "").WantFirst(200)

		retry := s.alice.Post("/orders", "order", anOrder)
		retry.WantReplayOf(order)
		s.alice.Post("/withdrawals", "withdrawal", aWithdrawal).WantReplayOf(withdrawal)
		s.alice.Post(order.Location()+"/cancel", "cancel", "{}").WantReplayOf(cancel)

		if id := retry.Header.Get("X-Request-Id"); id == order.Header.Get("X-Request-Id") {
			s.Errorf("the replay repeats the request id %q", id)
		}
		s.wantRows(rows{orders: 1, withdrawals: 1, events: 3, replays: 3})
	})
}

func TestRule1_WhateverHasHappenedSince(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		first := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		for _, happen := range []func(){
			func() { s.operator.Put("/admin"+first.Location()+"/status", `{"status":"accepted"}`).Want(200) },
			func() { s.operator.Put("/admin/market", `{"open":false}`).Want(200) },
			func() { s.operator.Put("/admin/accounts/alice", `{"open":false}`).Want(200) },
			func() { s.operator.Put("/admin/instruments/US0378331005", `{"tradable":false}`).Want(200) },
			func() { s.exec(`DELETE FROM tokens`); s.alice = s.caller("alice", auth.Client) },
			func() { s.ttl = time.Minute; s.restart() },
		} {
			happen()
			s.alice.Post("/orders", "k", anOrder).WantReplayOf(first)
		}
		s.equal(s.alice.Get(first.Location()).Field("status"), "accepted")
	})
}

func TestRule1_HoweverThePayloadIsSpelled(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		first := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		for _, body := range []string{
			"{\r\n\t\"currency\" : \"EUR\", \"amount\":\"100.00\", \"side\":\"\\u0062uy\", \"instrument\":\"US0378331005\"}\n",
			orderPlus(`"limit_price":null,"metadata":null,"unheard_of":null`),
			"\ufeff" + anOrder,
			utf16With(binary.LittleEndian, anOrder),
			utf16With(binary.BigEndian, anOrder),
		} {
			s.alice.Do("POST", "/orders", body, "Idempotency-Key", "k", "Content-Type", "application/x-www-form-urlencoded").WantReplayOf(first)
		}
	})
}

func TestRule2_AnotherPayloadIsRefused(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		first := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		for _, body := range []string{
			anotherOrder,
			strings.Replace(anOrder, `"100.00"`, `"100.0"`, 1), // strings are compared as sent
			strings.Replace(anOrder, "buy", "BUY", 1),
			orderPlus(`"metadata":{}`),
			`{"side":"sideways"}`, // the key is looked up before fields are validated
		} {
			got := s.alice.Post("/orders", "k", body).WantProblem(422, payloadMismatch)
			s.equal(got.Field("detail"), "Idempotency key already used with a different request payload")
			s.equal(got.Field("resource"), first.Location())
		}
		s.alice.Post("/orders", "k", anOrder).WantReplayOf(first)
		s.wantRows(rows{orders: 1, events: 1, replays: 1})
	})
}

func TestRule3_AnotherEndpointIsRefused(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		first := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		for _, body := range []string{anOrder, aWithdrawal} { // it wins over rule 2
			got := s.alice.Post("/withdrawals", "k", body).WantProblem(422, endpointMismatch)
			s.equal(got.Field("resource"), first.Location())
		}

		second := s.alice.Post("/orders", "k2", anOrder).WantFirst(201)
		s.alice.Post(first.Location()+"/cancel", "cancel", "").WantFirst(200)
		got := s.alice.Post(second.Location()+"/cancel", "cancel", "").WantProblem(422, endpointMismatch)
		s.equal(got.Field("resource"), first.Location())
		s.equal(s.alice.Get(second.Location()).Field("status"), "new")
	})
}

func TestRule4_AnotherClientsKeyIsUnrelated(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		alices := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		s.bob.Get("/replays?key=k").WantProblem(404, "not_found")
		bobs := s.bob.Post("/orders", "k", anOrder).WantFirst(201)

		s.alice.Post("/orders", "k", anOrder).WantReplayOf(alices)
		s.bob.Post("/orders", "k", anOrder).WantReplayOf(bobs)
		s.wantRows(rows{orders: 2, events: 2, replays: 2})
	})
}

// theWinner is the only answer of a race that is a success and not a replay.
func theWinner(s *site, answers []answer) int {
	s.Helper()
	var winners []int
	for i, a := range answers {
		if a.Status/100 == 2 && !a.Replayed() {
			winners = append(winners, i)
		}
	}
	if len(winners) != 1 {
		s.Fatalf("%d winners, want 1; the first answer is %v", len(winners), answers[0])
	}
	return winners[0]
}

// wantOneResult holds a race of identical requests to rule 5.
func wantOneResult(s *site, answers []answer) {
	s.Helper()
	winner := theWinner(s, answers)
	for i, a := range answers {
		if i != winner {
			a.WantReplayOf(answers[winner])
		}
	}
}

func TestRule5_AHundredAtOnceMakeOneOrder(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		wantOneResult(s, apitest.Together(100, func(int) answer { return s.alice.Post("/orders", "k", anOrder) }))
		s.wantRows(rows{orders: 1, events: 1, replays: 1})
	})
}

func TestRule5_TheLosingPayloadIsRefused(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		bodies := []string{anOrder, anotherOrder}
		answers := apitest.Together(100, func(i int) answer { return s.alice.Post("/orders", "k", bodies[i%2]) })
		winner := theWinner(s, answers)
		for i, a := range answers {
			if i%2 != winner%2 {
				a.WantProblem(422, payloadMismatch)
			} else if i != winner {
				a.WantReplayOf(answers[winner])
			}
		}
		s.wantRows(rows{orders: 1, events: 1, replays: 1})
	})
}

// overtake lets rival run between the next request's look-up and its write, and
// then tells how that write ended.
func overtake(s *site, rival func()) <-chan error {
	ended := make(chan error, 1)
	s.db.aroundNextWrite(func(write func() error) error {
		rival()
		err := write()
		ended <- err
		return err
	})
	return ended
}

func TestRule5_TheConstraintPicksTheWinner(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for key, loser := range map[string]struct{ path, body, code string }{
			"same":     {"/orders", anOrder, ""},
			"payload":  {"/orders", anotherOrder, payloadMismatch},
			"endpoint": {"/withdrawals", aWithdrawal, endpointMismatch},
		} {
			var winner answer
			ended := overtake(s, func() { winner = s.alice.Post("/orders", key, anOrder) })
			got := s.alice.Post(loser.path, key, loser.body)
			if err := <-ended; !errors.Is(err, errLostRace) {
				s.Fatalf("the loser's write ended with %v, want the lost race", err)
			}
			if loser.code == "" {
				got.WantReplayOf(winner)
			} else {
				s.equal(got.WantProblem(422, loser.code).Field("resource"), winner.Location())
			}
		}
		s.wantRows(rows{orders: 3, events: 3, replays: 3})
	})
}

func TestRule5_ALoserThatIsRefusedStillGetsTheWinnersResponse(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		cancel := s.alice.Post("/orders", "k", anOrder).Location() + "/cancel"
		var winner answer
		ended := overtake(s, func() { winner = s.alice.Post(cancel, "cancel", "") })
		got := s.alice.Post(cancel, "cancel", "")
		if err := <-ended; !problem.Is(err) {
			s.Fatalf("the loser's write ended with %v, want a refusal", err)
		}
		got.WantReplayOf(winner)

		cancel = s.alice.Post("/orders", "k2", anOrder).Location() + "/cancel"
		wantOneResult(s, apitest.Together(50, func(int) answer { return s.alice.Post(cancel, "cancel2", "") }))
		s.wantRows(rows{orders: 2, events: 4, replays: 4})
	})
}

func TestRule5_AWinnerThatExpiresUnreadLeavesTheKeyToTheLoser(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.db.aroundNextWrite(func(write func() error) error {
			s.alice.Post("/orders", "k", anOrder)
			defer s.advance(testTTL)
			return write()
		})
		s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		s.wantRows(rows{orders: 2, events: 2, replays: 1})
	})
}

// client_order_id is a second unique constraint, and the order's row meets it
// before the key's row meets the first.
func TestRule5_ADuplicateThatTripsAnotherConstraintStillGetsTheWinnersResponse(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		body := orderPlus(`"client_order_id":"a"`)
		var winner answer
		ended := overtake(s, func() { winner = s.alice.Post("/orders", "k", body) })
		got := s.alice.Post("/orders", "k", body)
		if p, _ := errors.AsType[*problem.Problem](<-ended); p == nil || p.Code != problem.DuplicateClientOrder {
			s.Fatalf("the loser's write ended with %v, want the duplicate client_order_id", p)
		}
		got.WantReplayOf(winner)

		wantOneResult(s, apitest.Together(50, func(int) answer { return s.alice.Post("/orders", "k2", orderPlus(`"client_order_id":"b"`)) }))
		s.wantRows(rows{orders: 2, events: 2, replays: 2})
	})
}

func TestRule6_AConflictOnClientOrderIDIsNeverALostRace(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		body := orderPlus(`"client_order_id":"a"`)
		answers := apitest.Together(50, func(i int) answer { return s.alice.Post("/orders", fmt.Sprint(i), body) })
		winner := theWinner(s, answers)
		for i, a := range answers {
			if i != winner {
				s.equal(a.WantProblem(422, "duplicate_client_order_id").Field("resource"), answers[winner].Location())
			}
		}
		s.wantRows(rows{orders: 1, events: 1, replays: 1})
		s.alice.Post("/orders", fmt.Sprint((winner+1)%50), anOrder).WantFirst(201) // a loser's key is unused
		s.bob.Post("/orders", "k", body).WantFirst(201)

		s.advance(testTTL) // it outlasts the window, and comes before any other refusal
		s.operator.Put("/admin/market", `{"open":false}`).Want(200)
		s.alice.Post("/orders", fmt.Sprint(winner), body).WantProblem(422, "duplicate_client_order_id")
	})
}

func TestRule6_ARefusalLeavesTheKeyUnused(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		cancelled := s.alice.Post("/orders", "order", anOrder).Location()
		s.alice.Post(cancelled+"/cancel", "cancel", "").Want(200)
		whileClosed := func(gate, field string) func(string) answer {
			return func(key string) answer {
				s.operator.Put(gate, `{"`+field+`":false}`).Want(200)
				defer s.operator.Put(gate, `{"`+field+`":true}`)
				return s.alice.Post("/orders", key, anOrder)
			}
		}
		post := func(path, body string, headers ...string) func(string) answer {
			return func(key string) answer {
				return s.alice.Do("POST", path, body, append(headers, "Idempotency-Key", key)...)
			}
		}
		for i, refusal := range []struct {
			status int
			code   string
			send   func(key string) answer
		}{
			{400, "invalid_json", post("/orders", `{"amount":`)},
			{400, "invalid_request", post("/orders", `{"amount":"1"}`)},
			{400, "invalid_request", post("/orders?x=1", anOrder)},
			{404, "not_found", post("/orders/none/cancel", "")},
			{413, "body_too_large", post("/orders", anOrder+strings.Repeat(" ", 64<<10))},
			{415, "unsupported_encoding", post("/orders", anOrder, "Content-Encoding", "gzip")},
			{422, "invalid_transition", post(cancelled+"/cancel", "")},
			{422, "market_closed", whileClosed("/admin/market", "open")},
			{422, "account_closed", whileClosed("/admin/accounts/alice", "open")},
			{422, "instrument_not_tradable", whileClosed("/admin/instruments/US0378331005", "tradable")},
		} {
			key := fmt.Sprint("k", i)
			refusal.send(key).WantProblem(refusal.status, refusal.code)
			s.wantRows(rows{orders: 1 + i, events: 2 + i, replays: 2 + i})
			s.alice.Post("/orders", key, anOrder).WantFirst(201)
		}
	})
}

func TestRule6_AFailureBeforeTheReplayRowLeavesNoOrder(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		inject := `CREATE TRIGGER sabotage BEFORE INSERT ON request_replays BEGIN SELECT RAISE(ABORT, 'sabotage'); END`
		mend := `DROP TRIGGER sabotage`
		if s.onPostgres() {
			inject = `ALTER TABLE request_replays ADD CONSTRAINT sabotage CHECK (false)`
			mend = `ALTER TABLE request_replays DROP CONSTRAINT sabotage`
		}
		s.exec(inject)
		if got := s.alice.Post("/orders", "k", anOrder).WantProblem(500, "internal"); strings.Contains(got.Body, "sabotage") {
			s.Errorf("the caller sees the internal error: %v", got)
		}
		s.wantRows(rows{})

		s.exec(mend)
		s.alice.Post("/orders", "k", anOrder).WantFirst(201)
	})
}

func TestRule6_AnotherConstraintIsAnErrorAndNotALostRace(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.alice.Post("/orders", "first", anOrder).WantFirst(201)
		for _, column := range []string{"orders (amount)", "request_replays (request_hash)"} {
			s.exec(`CREATE UNIQUE INDEX other ON ` + column)
			s.alice.Post("/orders", "second", anOrder).WantProblem(500, "internal")
			s.exec(`DROP INDEX other`)
		}
		s.wantRows(rows{orders: 1, events: 1, replays: 1})
	})
}

func TestRule6_AfterAnUncertainCommitTheRetryFindsOut(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for _, committed := range []bool{false, true} {
			s.db.aroundNextWrite(func(write func() error) (err error) {
				if committed {
					err = write()
				}
				return errors.Join(err, db.ErrUnavailable)
			})
			key := fmt.Sprint(committed)
			s.equal(s.alice.Post("/orders", key, anOrder).WantProblem(503, "unavailable").Header.Get("Retry-After"), "1")
			s.equal(s.alice.Post("/orders", key, anOrder).Want(201).Replayed(), committed)
		}
		s.wantRows(rows{orders: 2, events: 2, replays: 2})
	})
}

func TestRule7_TheKeyIsUnusedWhenItsWindowEnds(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.advance(0)
		end := s.now().Add(testTTL)
		first := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		s.equal(first.Header.Get("Idempotency-Expires"), end.UTC().Format("2006-01-02T15:04:05.000Z"))

		s.advance(testTTL - time.Millisecond)
		s.alice.Post("/orders", "k", anOrder).WantReplayOf(first) // which does not extend the window

		s.advance(time.Millisecond)
		s.alice.Get("/replays?key=k").WantProblem(404, "not_found")
		second := s.alice.Post("/withdrawals", "k", aWithdrawal).WantFirst(201)
		s.alice.Post("/withdrawals", "k", aWithdrawal).WantReplayOf(second)
		s.alice.Get(first.Location()).Want(200)
	})
}

func TestRule7_AnExpiredKeyRacedByManyMakesOneNewOrder(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		s.advance(testTTL)
		s.wantRows(rows{orders: 1, events: 1, replays: 1}) // not swept

		wantOneResult(s, apitest.Together(100, func(int) answer { return s.alice.Post("/orders", "k", anOrder) }))
		s.wantRows(rows{orders: 2, events: 2, replays: 1})
	})
}

func TestRule7_TheSweepTakesOnlyExpiredKeys(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for i := range 5 {
			s.alice.Post("/orders", fmt.Sprint(i), anOrder).WantFirst(201)
		}
		s.advance(testTTL)
		reused := s.alice.Post("/orders", "0", anOrder).WantFirst(201)
		for _, want := range []int64{3, 1, 0} {
			s.equal(s.sweep(3), want)
		}
		s.alice.Post("/orders", "0", anOrder).WantReplayOf(reused)
		s.wantRows(rows{orders: 6, events: 6, replays: 1})
	})
}

func TestRule7_KeysDoNotPileUpBehindThoseOfALongerWindow(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.advance(0)
		for i := range 5 {
			s.alice.Post("/orders", fmt.Sprint("long", i), anOrder).WantFirst(201)
		}
		s.ttl = time.Hour
		s.restart()
		sweep := retention.Keys(s.ttl)
		for round := range 30 {
			s.alice.Post("/orders", fmt.Sprint(round), anOrder).WantFirst(201)
			s.advance(s.ttl)
			if round == 23 { // as it does at leisure
				sweep = retention.Keys(s.ttl)
			}
			for more := true; more; {
				var err error
				_, more, err = sweep.Step(s.db, 2)
				s.must(err)
			}
			s.wantRows(rows{orders: 6 + round, events: 6 + round, replays: map[bool]int{true: 5}[round < 23]})
		}
	})
}

func TestRule7_AWindowLastsRealTimeWhateverTheSystemClockDoes(t *testing.T) {
	const step = 48 * time.Hour
	for name, meddle := range map[string]func(s *site){
		"forward": func(s *site) { s.step(step) },
		"back":    func(s *site) { s.step(-step) },
		"forward for a moment": func(s *site) {
			s.step(step)
			s.sweep(100)
			s.step(-step)
		},
		"forward, then a restart": func(s *site) { s.step(step); s.stop(); s.open() },
		"back, then a restart":    func(s *site) { s.step(-step); s.stop(); s.open() },
		"forward, an order, then a crash": func(s *site) {
			s.step(step)
			s.advance(time.Millisecond)
			s.bob.Post("/orders", "k", anOrder).WantFirst(201)
			s.restart()
			s.advance(-time.Millisecond)
		},
		"forward during a stop":        func(s *site) { s.stop(); s.step(step); s.open() },
		"a boot in the past":           func(s *site) { s.stop(); s.bootID = "second"; s.step(-step); s.open() },
		"a boot in the past, then set": func(s *site) { s.stop(); s.bootID = "second"; s.step(-step); s.open(); s.step(step) },
		"likewise, but set between two runs": func(s *site) {
			s.stop()
			s.bootID = "second"
			s.step(-step)
			s.open()
			s.stop()
			s.step(2 * step)
			s.open()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, filepath.Join(t.TempDir(), "orderd.db"))
			s.advance(0)
			first := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
			meddle(s)

			s.advance(testTTL - time.Millisecond)
			s.sweep(100)
			retry := s.alice.Post("/orders", "k", anOrder).Want(201)
			s.equal(retry.Body, first.Body)
			s.equal(retry.Header.Get("Idempotency-Expires"), db.Time(s.wall().UnixMilli()+1).RFC3339())

			s.advance(time.Millisecond)
			second := s.alice.Post("/orders", "k", anOrder).WantFirst(201)
			s.equal(second.Field("created_at"), db.Time(s.wall().UnixMilli()).RFC3339())
			s.equal(apitest.All[apitest.Object](s.alice, "/orders", "")[0].ID, second.Field("id"))
		})
	}
}

func TestRule7_ARebootCountsByTheSystemClockUnlessThatWasBehind(t *testing.T) {
	for step, replayed := range map[time.Duration]bool{0: false, 48 * time.Hour: false, -48 * time.Hour: true} {
		s := newSite(t, filepath.Join(t.TempDir(), "orderd.db"))
		s.advance(0)
		s.alice.Post("/orders", "k", anOrder).WantFirst(201)
		s.step(step)
		s.stop()
		s.bootID = "second"
		s.step(testTTL)
		s.open()
		s.equal(s.alice.Post("/orders", "k", anOrder).Want(201).Replayed(), replayed)
	}
}

func TestAChangeOfStatusWithFromFollowsTheRules(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		const claim = `{"status":"accepted","from":"new"}`
		path := "/admin" + s.alice.Post("/orders", "k", anOrder).Location() + "/status"
		put := func(key, body string) answer { return s.operator.Do("PUT", path, body, "Idempotency-Key", key) }
		s.operator.Put(path, claim).WantProblem(400, "idempotency_key_missing")

		// Of many workers, each of which sends twice, one wins and hears so twice.
		answers := apitest.Together(20, func(i int) answer { return put(fmt.Sprint(i/2), claim) })
		winner := theWinner(s, answers)
		for i, a := range answers {
			if i/2 != winner/2 {
				s.equal(a.WantProblem(422, "invalid_transition").Field("current_status"), "accepted")
			} else if i != winner {
				a.WantReplayOf(answers[winner])
			}
		}
		put(fmt.Sprint(winner/2), `{"status":"rejected","from":"accepted"}`).WantProblem(422, payloadMismatch)
		put(fmt.Sprint((winner/2+1)%10), `{"status":"filled","from":"accepted"}`).WantFirst(200)
		put(fmt.Sprint(winner/2), claim).WantReplayOf(answers[winner])
		s.wantRows(rows{orders: 1, events: 3, replays: 3})
	})
}

func TestWhileWritesAreBlockedRetriesAndBadBodiesAreAnswered(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		// However many new keys have just come, no request reaches the write unasked.
		var first answer
		for i := range 40 {
			first = s.alice.Post("/orders", fmt.Sprint(i), anOrder).WantFirst(201)
		}
		s.db.aroundNextWrite(func(func() error) error { return db.ErrUnavailable })
		s.alice.Post("/orders", "39", anOrder).WantReplayOf(first)
		s.alice.Post("/orders", "39", `{}`).WantProblem(422, payloadMismatch)
		s.alice.Post("/orders", "new", `{}`).WantProblem(400, "invalid_request")
		s.alice.Post("/withdrawals", "new", `{}`).WantProblem(400, "invalid_request")
		s.alice.Post(first.Location()+"/cancel", "new", anOrder).WantProblem(400, "invalid_request")
		s.alice.Post("/orders", "new", anOrder).WantProblem(503, "unavailable") // the first to write
	})
}

func TestAKeyCanBeLookedUp(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		const key = `a'b; "c" &d=%\`
		first := s.alice.Post("/withdrawals", key, aWithdrawal).WantFirst(201)
		got := s.alice.Get("/replays?key=" + url.QueryEscape(key)).Want(200)
		for field, want := range map[string]string{
			"key": key, "method": "POST", "path": "/withdrawals", "status": "201",
			"request_hash": sha256Hex(aWithdrawal), // it is canonical as it stands
			"response":     strings.TrimSpace(first.Body),
			"created_at":   first.Field("created_at"),
			"expires_at":   first.Header.Get("Idempotency-Expires"),
		} {
			s.equal(got.Field(field), want)
		}
		s.equal(strings.Contains(s.alice.Get("/replays?key=other").Want(404).Field("detail"), "only a retry with the same key"), true)
		s.alice.Get("/replays").WantProblem(400, "invalid_request")
		s.alice.Get("/replays?key=%00").WantProblem(400, "invalid_request")
	})
}

func TestKeySyntax(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		longest := strings.Repeat("x", 255)
		for bare, quoted := range map[string]string{
			"retry-abc": `"retry-abc"`, "RETRY-ABC": `"RETRY-ABC"`, `a"b\c d`: `"a\"b\\c d"`, longest: `"` + longest + `"`,
		} {
			first := s.alice.Post("/orders", bare, anOrder).WantFirst(201)
			s.alice.Post("/orders", quoted, anOrder).WantReplayOf(first)
		}
		s.alice.Do("POST", "/orders", anOrder).WantProblem(400, "idempotency_key_missing")
		for _, key := range []string{"", `""`} {
			s.alice.Post("/orders", key, anOrder).WantProblem(400, "idempotency_key_missing")
		}
		for _, key := range []string{longest + "x", `"`, `"open`, `"a"b`, `"a";p=1`, `"a\n"`, `"a\`, "clé", "a\tb"} {
			s.alice.Post("/orders", key, anOrder).WantProblem(400, "idempotency_key_invalid")
		}
		s.alice.Do("POST", "/orders", anOrder, "Idempotency-Key", "a", "Idempotency-Key", "a").WantProblem(400, "idempotency_key_invalid")
	})
}
