package main

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

func TestASharedObjectArrivesOnceWithItsIDAndFields(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		body := `{"instrument":"us0378331005","side":"BUY","quantity":2.50,"currency":"EUR","limit_price":"1.5",
			"client_order_id":"A-1","metadata":{"z":null,"a":[1.0,9007199254740993,"\u0000é"]}}`
		order := north.alice.Post("/orders", "k", body).WantFirst(201)
		withdrawal := north.bob.Post("/withdrawals", "k", aWithdrawal).WantFirst(201)
		hq.equal(north.operator.Get("/admin/office").Want(200).Field("waiting"), 2)
		north.sync()
		north.sync()

		id := order.Field("id")
		arrived := hq.shown(id)
		for _, name := range []string{"status", "instrument", "side", "quantity", "currency", "limit_price", "client_order_id", "metadata"} {
			hq.equal(arrived.Field(name), order.Field(name))
		}
		hq.equal(arrived.Field("client_id"), "north:alice")
		hq.equal(arrived.Field("taken_at"), order.Field("created_at"))
		hq.equal(hq.operator.Get("/admin"+withdrawal.Location()).Want(200).Field("client_id"), "north:bob")
		hq.wantEvents(id, "created")
		hq.wantRows(rows{orders: 1, withdrawals: 1, events: 2})
		hq.equal(strings.Count(hq.operator.Get("/admin/orders?client=north:alice").Want(200).Body, id), 1)
		hq.alice.Get("/orders/" + id).Want(404)

		link := north.operator.Get("/admin/office").Want(200)
		hq.equal([]string{link.Field("name"), link.Field("waiting"), link.Field("last_error")}, "[north 0 ]")
		if link.Field("synced_at") == "" {
			hq.Fatalf("synced_at is null: %v", link)
		}
	})
}

func TestADecisionComesDownWithItsReasonAndEventID(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		rejected := north.order("1", anOrder)
		filled := north.order("2", anOrder)
		north.sync()
		hq.operator.Put("/admin/orders/"+rejected+"/status", `{"status":"rejected","reason":"no \"funds\"\u0000"}`).Want(200)
		hq.decide(filled, "accepted", "filled")
		north.sync()

		hq.equal(north.alice.Get("/orders/"+rejected).Field("reason"), "no \"funds\"\x00")
		north.wantEvents(rejected, "created", "rejected")
		north.wantEvents(filled, "created", "filled")
		atOffice := hq.operator.Get("/admin/events").Want(200).Body
		for _, e := range apitest.All[apitest.Event](north.alice, "/events", "") {
			hq.equal(strings.Count(atOffice, `"`+e.ID+`"`), 1)
		}
	})
}

func TestALongPollEndsForAnOrderOrADecision(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		north.connect()
		north.awaitLongPoll()
		id := north.order("k", anOrder)
		north.awaitLongPoll()
		hq.equal(hq.server.Load().Feed.Waiting(), 0)

		// Another server of the office decides, so no commit of this one wakes the poll.
		other := newSite(hq.T, hq.database)
		other.decide(id, "accepted")
		var page struct{ Next string }
		north.alice.Get("/events?limit=1").Decode(&page)
		if news := north.alice.Get("/events?wait=30&cursor=" + page.Next); !strings.Contains(news.Body, "order.accepted") {
			hq.Fatalf("the decision did not end the long poll: %v", news)
		}
	})
}

func TestObjectsFromBeforeJoiningStayTheBoxesOwn(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		north := hq.unjoinedBranch("north")
		north.operator.Get("/admin/office").WantProblem(404, "not_found")
		cancelled := north.order("1", anOrder)
		accepted := north.order("2", anOrder)
		hq.must(north.join())
		north.sync()

		north.alice.Post("/orders/"+cancelled+"/cancel", "c", "").WantFirst(200)
		north.decide(accepted, "accepted")
		hq.equal(north.shown(accepted).Field("decided_by_office"), "")
		north.sync()
		hq.wantRows(rows{})
	})
}

func TestOnlyTheOfficeDecides(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		inTime := north.order("1", anOrder)
		tooLate := north.order("2", anOrder)
		north.sync()
		hq.equal(north.shown(inTime).Field("decided_by_office"), true)
		north.operator.Put("/admin/orders/"+inTime+"/status", `{"status":"accepted"}`).WantProblem(422, "decided_by_office")
		north.bob.Post("/orders/"+inTime+"/cancel", "c", "").WantProblem(404, "not_found")

		hq.decide(tooLate, "accepted", "filled")
		for _, id := range []string{inTime, tooLate} {
			first := north.alice.Post("/orders/"+id+"/cancel", "c"+id, "").WantFirst(202)
			hq.equal(first.Field("status"), "new")
			hq.equal(first.Field("cancel_requested_at"), first.Field("updated_at"))
			north.alice.Post("/orders/"+id+"/cancel", "c"+id, "").WantReplayOf(first)
			hq.equal(north.alice.Post("/orders/"+id+"/cancel", "again"+id, "").WantFirst(202).Body, first.Body)
		}
		north.sync()

		hq.wantEvents(inTime, "created", "cancelled")
		north.wantEvents(inTime, "created", "cancel_requested", "cancelled")
		hq.wantEvents(tooLate, "created", "accepted", "filled")
		north.wantEvents(tooLate, "created", "cancel_requested", "filled")
		north.alice.Post("/orders/"+tooLate+"/cancel", "last", "").WantProblem(422, "invalid_transition")
	})
}

func TestACancelDuringARequestIsStillSent(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		id := north.order("k", anOrder)
		cancelMeanwhile := func(w http.ResponseWriter, r *http.Request, office http.Handler) {
			north.intercept.Store(nil)
			north.alice.Post("/orders/"+id+"/cancel", "c", "")
			office.ServeHTTP(w, r)
		}
		north.intercept.Store(&cancelMeanwhile)
		north.sync()
		hq.wantEvents(id, "created", "cancelled")
	})
}

func TestAnOrderCancelledBeforeItArrivesIsNeverAnnounced(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		id := north.order("k", anOrder)
		north.alice.Post("/orders/"+id+"/cancel", "c", "").WantFirst(202)
		north.sync()
		hq.wantEvents(id, "cancelled")
		north.wantStatus(id, "cancelled")
	})
}

func TestAClosureAtTheOfficeRejectsWhatArrives(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		north.order("first", anOrder)
		north.sync()
		for path, member := range map[string]string{
			"/admin/market":                   "open",
			"/admin/accounts/north:alice":     "open",
			"/admin/instruments/US0378331005": "tradable",
		} {
			hq.operator.Put(path, `{"`+member+`":false}`).Want(200)
			id := north.order(path, anOrder)
			north.alice.Post("/orders/"+id+"/cancel", "c"+path, "").WantFirst(202)
			north.sync()
			hq.wantEvents(id, "rejected")
			north.wantStatus(id, "rejected")
			if reason := north.shown(id).Field("reason"); !strings.Contains(reason, "closed") && !strings.Contains(reason, "tradable") {
				hq.Fatalf("%s gives the reason %q", path, reason)
			}
			hq.operator.Put(path, `{"`+member+`":true}`).Want(200)
		}
	})
}

func TestAnInvalidObjectIsRejectedOnTheBoxAndHoldsUpNoOther(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		bad := north.order("1", anOrder)
		good := north.order("2", anOrder)
		north.exec(`UPDATE orders SET currency = 'XQQ' WHERE id = '` + bad + `'`)
		north.sync()

		hq.wantEvents(good, "created")
		hq.wantRows(rows{orders: 1, events: 1})
		north.wantEvents(bad, "created", "rejected")
		if reason := north.shown(bad).Field("reason"); !strings.Contains(reason, "currency") {
			hq.Fatalf("the reason is %q", reason)
		}
		hq.equal(north.operator.Get("/admin/office").Field("waiting"), 0)
	})
}

func TestASecondTryOnAnotherBoxIsADuplicateOrRejected(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		south := hq.newBranch("south")
		const metadata = `{"metadata":{"a":1,"b":2},`
		const respelled = `{"metadata":{"b":2.0,"a":1},`
		cases := []struct{ firstKey, firstBody, key, body, want string }{
			{"1", strings.Replace(anOrder, "{", metadata, 1), "1", strings.Replace(anOrder, "{", respelled, 1), "duplicate"},
			{"2", withReference(anOrder, "A"), "2b", withReference(anOrder, "A"), "duplicate"},
			{"3", anOrder, "3", anotherOrder, "rejected"},
			{"4", withReference(anOrder, "B"), "4b", withReference(anotherOrder, "B"), "rejected"},
		}
		var originals, retries []string
		for _, c := range cases {
			originals = append(originals, north.order(c.firstKey, c.firstBody))
			retries = append(retries, second.order(c.key, c.body))
		}
		otherClient := second.bob.Post("/orders", "3", anOrder).WantFirst(201).Field("id")
		otherBox := south.order("2", withReference(anOrder, "A"))
		north.sync()
		second.sync()

		for i, c := range cases {
			hq.wantEvents(originals[i], "created")
			hq.wantEvents(retries[i], c.want)
			for _, s := range []*site{hq, second.site} {
				retry := s.shown(retries[i])
				s.equal(retry.Field("status"), c.want)
				s.equal(retry.Field("client_order_id"), s.shown(originals[i]).Field("client_order_id"))
				s.equal(retry.Field("duplicate_of") == originals[i], c.want == "duplicate")
				s.equal(strings.Contains(retry.Field("reason"), originals[i]), c.want == "rejected")
			}
			// The box keeps the answer that it has given.
			hq.equal(second.alice.Post("/orders", c.key, c.body).Field("id"), retries[i])
		}
		for _, s := range []*site{hq, second.site} {
			s.wantFoundByReference("A", originals[1])
			s.wantFoundByReference("B", originals[3])
			s.equal(strings.Count(s.operator.Get("/admin/orders?status=duplicate").Body, "duplicate_of"), 2)
		}
		south.sync()
		hq.wantEvents(otherClient, "created")
		hq.wantEvents(otherBox, "created")
	})
}

func TestCancellingADuplicateCancelsItsOriginal(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		var originals, duplicates []string
		for i := range 3 {
			originals = append(originals, north.order(fmt.Sprint(i), anOrder))
			duplicates = append(duplicates, second.order(fmt.Sprint(i), anOrder))
		}
		cancel := func(i int) answer {
			return second.alice.Post("/orders/"+duplicates[i]+"/cancel", fmt.Sprint("c", i), "")
		}
		north.sync()

		cancel(0).WantFirst(202) // before the office knows
		cancelMeanwhile := func(w http.ResponseWriter, r *http.Request, office http.Handler) {
			second.intercept.Store(nil)
			cancel(1) // before the box knows
			office.ServeHTTP(w, r)
		}
		second.intercept.Store(&cancelMeanwhile)
		second.sync()
		hq.equal(cancel(2).WantFirst(202).Location(), "/orders/"+originals[2])
		second.sync()

		for i := range 3 {
			hq.wantEvents(originals[i], "created", "cancelled")
			second.wantStatus(originals[i], "cancelled")
			second.wantStatus(duplicates[i], "duplicate")
		}
	})
}

func TestKeysMatchOnlyWithinOneWindow(t *testing.T) {
	const day = 24 * time.Hour
	for name, c := range map[string]struct {
		between, untilArrival, secondClock time.Duration
		want                               string
	}{
		"in the window, arriving late":                {between: 23 * time.Hour, untilArrival: 30 * day, want: "duplicate"},
		"in the window, with a wrong clock":           {between: 23 * time.Hour, secondClock: -400 * day, want: "duplicate"},
		"in the window, late and with a wrong clock":  {between: 23 * time.Hour, untilArrival: 30 * day, secondClock: 400 * day, want: "duplicate"},
		"after the window":                            {between: 25 * time.Hour, want: "new"},
		"after the window, and both arrive in a rush": {between: 25 * time.Hour, untilArrival: 30 * day, want: "new"},
	} {
		t.Run(name, func(t *testing.T) {
			onEachOffice(t, func(hq *site, north *branch) {
				second := hq.newBranch("north")
				pass := func(d time.Duration) {
					for _, s := range []*site{hq, north.site, second.site} {
						s.advance(d)
					}
				}
				second.step(c.secondClock)
				north.order("k", anOrder)
				pass(c.between)
				id := second.order("k", anOrder)
				pass(c.untilArrival)
				north.sync()
				second.sync()
				hq.wantStatus(id, c.want)
			})
		})
	}
}
