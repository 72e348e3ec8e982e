package main

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"
)

func TestARestoredOfficeGetsBackWhatItsBoxesKnow(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		advanced := north.order("advanced", anOrder)
		disputed := north.order("disputed", anOrder)
		north.sync()
		restore := hq.backUp()

		forgottenNew := north.order("new", anOrder)
		forgottenRejected := north.order("rejected", anOrder)
		forgottenFilled := north.order("filled", anOrder)
		north.sync()
		hq.operator.Put("/admin/orders/"+forgottenRejected+"/status", `{"status":"rejected","reason":"no funds"}`).Want(200)
		for _, id := range []string{advanced, disputed, forgottenFilled} {
			hq.decide(id, "accepted", "filled")
		}
		north.sync()

		restore()
		hq.operator.Put("/admin/market", `{"open":false}`).Want(200)
		// The office gives again all the change numbers that the box has seen.
		for range 20 {
			hq.decide(disputed, "cancelled")
		}
		north.sync()

		hq.wantEvents(advanced, "created", "filled")
		hq.wantEvents(forgottenFilled, "filled")
		hq.wantEvents(forgottenNew, "created")
		hq.equal(hq.shown(forgottenRejected).Field("reason"), "no funds")
		for _, s := range []*site{hq, north.site} {
			s.wantStatus(disputed, "cancelled")
			s.equal(s.errorsNaming(disputed), 1)
			s.equal(s.errorsNaming(advanced), 0)
		}
		north.wantEvents(advanced, "created", "filled")
		hq.equal(north.operator.Get("/admin/office").Field("waiting"), 0)
	})
}

func TestARestoreDuringARequestIsNoticed(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		restore := hq.backUp()
		id := north.order("k", anOrder)
		hq.db.aroundNextWrite(func(write func() error) error {
			defer restore()
			return write()
		})
		north.sync()
		hq.wantEvents(id, "created")
	})
}

func TestLosersThatReturnFirstDoNotDisplaceTheirOriginal(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		restore := hq.backUp()
		stillNew := north.order("1", withReference(anOrder, "A"))
		filled := north.order("2", withReference(anOrder, "B"))
		north.sync()
		hq.decide(filled, "accepted", "filled")

		rejected := second.order("3", withReference(anotherOrder, "A"))
		duplicate := second.order("2", withReference(anOrder, "B"))
		second.alice.Post("/orders/"+duplicate+"/cancel", "c", "").WantFirst(202)
		second.sync()

		restore()
		second.sync()
		hq.wantEvents(rejected, "rejected")
		hq.wantEvents(duplicate, "duplicate")
		hq.wantEvents(stillNew, "created")
		hq.wantEvents(filled, "filled")
		hq.wantFoundByReference("A", stillNew)
		hq.wantFoundByReference("B", filled)
	})
}

func TestARetryThatARestoredOfficeTookForNewIsCaughtOrReported(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		restore := hq.backUp()
		stillNew := north.order("1", anOrder)
		filled := north.order("2", anOrder)
		north.sync()
		hq.decide(filled, "accepted", "filled")
		north.sync()

		restore()
		second := hq.newBranch("north")
		retry := second.order("1", anOrder)
		second.order("2", anOrder)
		second.sync()
		north.sync()
		hq.equal(hq.shown(stillNew).Field("duplicate_of"), retry)
		hq.wantStatus(filled, "filled")
		hq.equal(hq.errorsNaming(filled), 1)
	})
}

// meetInReverse restores the office, and offers it the retry before the first order, as
// backups of north's boxes would. It returns the box that has done so.
func (s *site) meetInReverse(restore func(), first, retry string) rawBox {
	backups := s.rawBox("north")
	unsent := map[any]record{}
	for _, r := range backups.offer().Objects {
		unsent[r["id"]] = r.with("status", "new").with("duplicate_of", "").with("proof", "")
	}
	restore()
	backups.offer(unsent[retry], unsent[first])
	return backups
}

func TestTwoOrdersNeverEndAsDuplicatesOfEachOther(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		first := north.order("k", anOrder)
		retry := second.order("k", anOrder)
		restoreOffice := hq.backUp()
		north.sync()
		second.sync()

		hq.meetInReverse(restoreOffice, first, retry)
		second.sync()
		for _, s := range []*site{hq, second.site} {
			s.wantStatus(first, "duplicate")
			s.wantStatus(retry, "new")
			s.equal(s.errorsNaming(retry), 1)
		}
	})
}

func TestARestoredOfficeHearsOfAnOriginalBeforeARetryThatItNeverJudged(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		replacement := hq.newBranch("north")
		restore := hq.backUp()
		original := north.order("k", anOrder)
		north.sync()

		// The replacement takes a retry while the original is on its way down. Its link then fails.
		var retry atomic.Value
		replacement.oneExchange(func(w http.ResponseWriter, r *http.Request, office http.Handler) {
			retry.Store(replacement.alice.Post("/orders", "k", anOrder).Field("id"))
			office.ServeHTTP(w, r)
		})
		replacement.wantStatus(original, "new")

		restore()
		replacement.sync()
		hq.wantEvents(original, "created")
		hq.wantEvents(retry.Load().(string), "duplicate")
	})
}

// After a restore, the manual has workers wait until every box has been seen again with nothing waiting.
func TestARestoredOfficeDoesNotShowABoxAsCaughtUpBeforeItHasSentAnything(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		id := north.order("k", anOrder)
		north.syncToTheEnd()
		restore := hq.backUp()
		hq.decide(id, "accepted", "filled")
		north.syncToTheEnd()
		restore()
		hq.advance(time.Hour)
		lastSeen := func() time.Time {
			var boxes struct {
				Data []struct {
					LastSeenAt time.Time `json:"last_seen_at"`
				}
			}
			hq.operator.Get("/admin/boxes").Decode(&boxes)
			return boxes.Data[0].LastSeenAt
		}
		atBackup := lastSeen()

		north.oneExchange(func(w http.ResponseWriter, r *http.Request, office http.Handler) {
			office.ServeHTTP(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusBadGateway)
		})
		hq.wantStatus(id, "new")
		hq.equal(lastSeen().Sub(atBackup) > time.Minute, false)

		north.sync()
		hq.wantStatus(id, "filled")
		hq.equal(lastSeen().Sub(atBackup) > time.Minute, true)
	})
}

func TestTheCancelOfADuplicateReachesAnOriginalThatComesBackAccepted(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		replacement := hq.newBranch("north")
		restore := hq.backUp()
		original := north.order("k", anOrder)
		north.sync()
		hq.decide(original, "accepted")

		retry := replacement.order("k", anOrder)
		replacement.cancelInFlight(retry)
		replacement.wantStatus(retry, "duplicate")

		restore()
		replacement.sync()
		hq.wantStatus(original, "cancelled")
	})
}

func TestARestoredOfficeKeepsTheCancelOfADuplicateUntilItsOriginalComesBack(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		replacement := hq.newBranch("north")
		restore := hq.backUp()
		original := north.order("k", anOrder)
		north.sync()
		retry := replacement.order("k", anOrder)
		replacement.sync()
		// As if the original had yet to come down.
		replacement.exec(`DELETE FROM orders WHERE id = '` + original + `'`)
		replacement.exec(`DELETE FROM shared_objects WHERE object_id = '` + original + `'`)

		restore()
		replacement.sync()
		replacement.alice.Post("/orders/"+retry+"/cancel", "c", "").WantFirst(202)
		replacement.sync()
		north.sync()
		hq.wantEvents(original, "cancelled")
	})
}

func TestTheCancelOfADuplicateReachesARetryThatItsOriginalLosesTo(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		restore := hq.backUp()
		original := north.order("k", anOrder)
		north.sync()
		retry := second.order("k", anOrder)
		second.cancelInFlight(retry)
		second.wantStatus(retry, "duplicate")

		restore()
		third := hq.newBranch("north")
		winner := third.order("k", anOrder)
		third.sync()
		second.sync()
		hq.equal(hq.shown(original).Field("duplicate_of"), winner)
		hq.wantStatus(winner, "cancelled")
	})
}

func TestTwoDuplicatesThatComeBackFromDifferentRestoresMakeNoLoop(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		first := north.order("k", anOrder)
		retry := second.order("k", anOrder)
		restore := hq.backUp()
		north.sync()
		second.sync()

		backups := hq.meetInReverse(restore, first, retry)
		reversed := backups.offer().Objects

		// After another restore, each comes back as the duplicate of the other.
		restore()
		for _, r := range reversed {
			if r["id"] == first {
				backups.offer(r)
			}
		}
		hq.wantStatus(first, "duplicate")
		second.sync()
		for _, s := range []*site{hq, second.site} {
			s.wantStatus(retry, "new")
			s.equal(s.errorsNaming(retry), 1)
		}
	})
}
