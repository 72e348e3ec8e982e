package main

import (
	"context"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/delivery"
	"orderd/internal/retention"
	"orderd/internal/testutil/apitest"
)

// retain lets two days pass, and runs retention.
func (s *site) retain(wantEvents int) {
	s.advance(48 * time.Hour)
	s.retainNow(wantEvents)
}

// retainNow has retention delete all that is older than a day, and waits until it has.
func (s *site) retainNow(wantEvents int) {
	policy := retention.Policy{Retain: 24 * time.Hour, RetainOpen: 24 * time.Hour, Kinds: kinds()}
	ctx, cancel := context.WithCancel(s.Context())
	var running sync.WaitGroup
	running.Go(func() { policy.Run(ctx, s.db, zerolog.Nop()) })
	defer running.Wait()
	defer cancel()
	apitest.Eventually(s.T, "retention is done", func() bool {
		var events, ownOrders int
		s.must(s.db.QueryRow(`SELECT (SELECT count(*) FROM events),
			(SELECT count(*) FROM orders WHERE id NOT IN (SELECT object_id FROM shared_objects))`).Scan(&events, &ownOrders))
		return events == wantEvents && ownOrders == 0
	})
}

// addDestinationThatHasAll lets --retain-open delete whatever it may.
func (s *site) addDestinationThatHasAll() {
	_, err := delivery.Add(s.db, "workers", delivery.Settings{URL: "http://127.0.0.1:1", From: "start"})
	s.must(err)
	s.exec(`UPDATE destinations SET position = (SELECT max(id) FROM events)`)
}

func TestRetentionKeepsWhatTheOtherEndMayNeed(t *testing.T) {
	apitest.SkipIfShort(t)
	onEachDatabase(t, func(hq *site) {
		north := hq.unjoinedBranch("north")
		north.order("own", anOrder)
		hq.must(north.join())
		finished := north.order("finished", anOrder)
		unfinished := north.order("unfinished", anOrder)
		lacking := north.order("lacking", anOrder)
		invalid := north.order("invalid", anOrder)
		north.exec(`UPDATE orders SET currency = 'XQQ' WHERE id = '` + invalid + `'`)
		north.sync()
		hq.decide(finished, "rejected")
		hq.decide(lacking, "rejected")
		north.sync()
		north.must(north.db.Write(func(tx db.Tx) error { // as after a restore of the office
			return tx.Exec(`INSERT INTO outbox SELECT arrival, 1, '' FROM shared_objects WHERE object_id = $1`, lacking)
		}))
		hq.order("own", anOrder)

		hq.addDestinationThatHasAll()
		hq.retain(0)
		for _, id := range []string{finished, unfinished, lacking} {
			hq.shown(id)
		}

		north.addDestinationThatHasAll()
		north.retain(2)
		north.alice.Get("/orders/" + finished).Want(http.StatusNotFound)
		for _, id := range []string{unfinished, lacking, invalid} {
			north.shown(id)
		}

		// A decision does not depend on the office's events, which are gone.
		hq.decide(unfinished, "accepted")
		hq.exec(`UPDATE destinations SET position = (SELECT max(id) FROM events)`)
		hq.retain(0)
		north.sync()
		north.wantStatus(unfinished, "accepted")
	})
}

func TestAnOrderThatWasFinishedAgainIsKeptFromItsLastChange(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		id := north.order("k", anOrder)
		north.sync()
		restore := hq.backUp()
		hq.decide(id, "rejected")
		north.sync()

		north.advance(48 * time.Hour)
		for _, status := range []string{"cancelled", "rejected"} {
			restore()
			hq.decide(id, status)
			north.sync()
		}
		north.wantEvents(id, "created", "rejected", "cancelled", "rejected")

		north.retainNow(2)
		north.wantStatus(id, "rejected")
		north.retain(0)
		north.alice.Get("/orders/" + id).Want(http.StatusNotFound)
	})
}

func TestADuplicateIsKeptFromItsCancel(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		original := north.order("k", anOrder)
		duplicate := second.order("k", anOrder)
		north.sync()
		second.sync()

		// Without the original at hand, the box notes a cancel on the duplicate itself.
		second.exec(`DELETE FROM orders WHERE id = '` + original + `'`)
		second.advance(48 * time.Hour)
		second.alice.Post("/orders/"+duplicate+"/cancel", "c", "").WantFirst(http.StatusAccepted)
		second.sync()
		second.wantEvents(duplicate, "created", "duplicate", "cancel_requested")

		second.retainNow(1)
		second.wantStatus(duplicate, "duplicate")
		second.retain(0)
		second.alice.Get("/orders/" + duplicate).Want(http.StatusNotFound)
	})
}
