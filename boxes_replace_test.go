package main

import (
	"strings"
	"testing"
	"time"
)

func TestAReplacedBoxReplaysByteForByte(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		oldFinished := north.order("old 1", anOrder)
		oldUnfinished := north.order("old 2", anOrder)
		north.sync()
		hq.decide(oldFinished, "rejected")
		hq.advance(25 * time.Hour)
		north.advance(25 * time.Hour)

		body := strings.Replace(withReference(anOrder, "A"), "{", `{"metadata":{"z":"\u00e9<","a":1.50},`, 1)
		order := north.alice.Post("/orders", "o", body).WantFirst(201)
		withdrawal := north.bob.Post("/withdrawals", "w", aWithdrawal).WantFirst(201)
		north.sync()
		hq.decide(order.Field("id"), "accepted", "filled")
		neverSent := north.order("unsent", anOrder)

		replacement := hq.newBranch("north")
		replacement.advance(25 * time.Hour)
		replacement.sync()
		replacement.alice.Post("/orders", "o", body).WantReplayOf(order)
		replacement.bob.Post("/withdrawals", "w", aWithdrawal).WantReplayOf(withdrawal)
		replacement.alice.Post("/orders", "o", anotherOrder).WantProblem(422, "idempotency_payload_mismatch")
		replacement.alice.Post("/orders", "new", body).WantProblem(422, "duplicate_client_order_id")
		replacement.wantEvents(order.Field("id"), "filled")
		replacement.wantStatus(oldUnfinished, "new")
		replacement.alice.Get("/orders/" + oldFinished).Want(404)
		replacement.order("old 2", anOrder) // its window has ended

		// The old box turns up again, and both run under one name.
		north.sync()
		hq.wantEvents(neverSent, "created")
		replacement.sync()
		replacement.alice.Post("/orders/"+neverSent+"/cancel", "c", "").WantFirst(202)
		replacement.sync()
		north.sync()
		north.wantStatus(neverSent, "cancelled")
		hq.equal(north.shown(neverSent).Field("cancel_requested_at"), replacement.shown(neverSent).Field("cancel_requested_at"))
	})
}

func TestAReplacedBoxWithAWrongClockKeepsAKeyForItsWindow(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		north.step(-400 * 24 * time.Hour)
		order := north.alice.Post("/orders", "k", anOrder).WantFirst(201)
		north.sync()

		replacement := hq.newBranch("north")
		replacement.sync()
		replacement.advance(23 * time.Hour)
		hq.equal(replacement.alice.Post("/orders", "k", anOrder).Body, order.Body)
		replacement.advance(2 * time.Hour)
		replacement.order("k", anOrder)
	})
}

func TestAReplacedBoxGetsTheOriginalOfALiveDuplicateHoweverOld(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		original := north.order("1", withReference(anOrder, "A"))
		north.sync()
		hq.decide(original, "accepted", "filled")
		hq.advance(25 * time.Hour)

		second := hq.newBranch("north")
		duplicate := second.order("2", withReference(anOrder, "A"))
		second.sync()
		third := hq.newBranch("north")
		third.sync()
		for _, b := range []*branch{second, third} {
			b.wantStatus(duplicate, "duplicate")
			b.wantFoundByReference("A", original)
			hq.equal(b.alice.Post("/orders/"+duplicate+"/cancel", "c", "").WantProblem(422, "invalid_transition").Field("current_status"), "filled")
		}
	})
}

func TestAReplacedBoxGetsAnOldOriginalThatCameBackAfterItsDuplicate(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		restore := hq.backUp()
		original := north.order("1", withReference(anOrder, "A"))
		north.sync()
		hq.decide(original, "accepted", "filled")
		hq.advance(25 * time.Hour)
		second := hq.newBranch("north")
		duplicate := second.order("2", withReference(anOrder, "A"))
		second.sync()

		restore()
		second.sync()
		third := hq.newBranch("north")
		third.sync()
		third.wantStatus(duplicate, "duplicate")
		third.wantStatus(original, "filled")
	})
}

func TestWhatComesDownLeavesABoxsOwnOrdersAlone(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		shared := north.order("k", withReference(anOrder, "A"))
		north.sync()

		second := hq.unjoinedBranch("north")
		own := second.alice.Post("/orders", "k", withReference(anotherOrder, "A")).WantFirst(201)
		hq.must(second.join())
		second.sync()
		hq.equal(second.shown(shared).Field("client_order_id"), "A")
		second.wantFoundByReference("A", own.Field("id"))
		second.alice.Post("/orders", "k", withReference(anotherOrder, "A")).WantReplayOf(own)
	})
}

func TestARestoredBoxCatchesUpAndDoublesNothing(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		unsentInBackup := north.order("1", anOrder)
		restore := north.backUp()
		later := north.alice.Post("/orders", "2", anOrder).WantFirst(201)
		retried := north.order("3", anOrder)
		north.sync()
		hq.decide(unsentInBackup, "accepted", "filled")
		north.sync()

		restore()
		retry := north.order("3", anOrder)
		north.sync()
		hq.wantEvents(unsentInBackup, "created", "accepted", "filled")
		north.wantStatus(unsentInBackup, "filled")
		north.alice.Post("/orders", "2", anOrder).WantReplayOf(later)
		hq.equal(north.shown(retry).Field("duplicate_of"), retried)
	})
}
