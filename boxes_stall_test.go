package main

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"orderd/internal/db"
	"orderd/internal/db/sqlite/fileguard"
	"orderd/internal/testutil/apitest"
)

// useDisk restarts the box on a disk of the given size, and fails the test if its
// files outgrow that. The size may change later.
func (b *branch) useDisk(size *atomic.Int64) {
	b.room = func(dir string) (int64, int64, error) {
		total := size.Load()
		free := total
		for _, name := range []string{"box.db", "box.db-wal", "box.db-shm"} {
			free -= fileguard.Size(filepath.Join(dir, name))
		}
		if free < 0 {
			b.Errorf("the files are %d bytes too large for the disk", -free)
		}
		return max(free, 0), total, nil
	}
	b.restart()
	b.startBox()
}

// fillDisk places large orders until the box refuses one, and returns their ids.
func (b *branch) fillDisk() []string {
	body := strings.Replace(anOrder, "{", `{"metadata":{"a":"`+strings.Repeat("x", 30_000)+`"},`, 1)
	var ids []string
	for {
		got := b.alice.Post("/orders", fmt.Sprint(len(ids)), body)
		if got.Status == http.StatusServiceUnavailable {
			return ids
		}
		ids = append(ids, got.WantFirst(201).Field("id"))
	}
}

func (s *site) countOrders(status string) int {
	var count int
	s.must(s.db.QueryRow(`SELECT count(*) FROM orders WHERE status = $1`, status).Scan(&count))
	return count
}

// Each status is an event on the box. On a disk that they had filled to the last byte,
// the box could neither note what it has sent nor delete anything.
func TestStatusesDoNotUseUpTheDiskOfABoxThatIsFull(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	for name, rejectAll := range map[string]func(hq *site, north *branch, ids []string){
		"on arrival": func(hq *site, _ *branch, _ []string) {
			hq.operator.Put("/admin/market", `{"open":false}`).Want(200)
		},
		"later": func(hq *site, north *branch, ids []string) {
			north.sync()
			for _, id := range ids {
				hq.decide(id, "rejected")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hq := newSQLiteSite(t)
			north := hq.newBranch("north")
			var size atomic.Int64
			size.Store(8 << 20)
			north.useDisk(&size)
			ids := north.fillDisk()
			rejectAll(hq, north, ids)

			disconnect := north.connect()
			apitest.Eventually(t, "the box has sent all, and has taken what it can", func() bool {
				outOfRoom := strings.Contains(north.operator.Get("/admin/office").Field("last_error"), "disk is full")
				return hq.countOrders("rejected") == len(ids) && (outOfRoom || north.countOrders("new") == 0)
			})
			disconnect()
			if taken := north.countOrders("rejected"); taken == 0 || taken == len(ids) {
				t.Fatalf("the box took %d of %d statuses, want those that fit", taken, len(ids))
			}

			size.Store(32 << 20)
			north.sweep(1) // any write measures the disk
			north.connect()
			apitest.Eventually(t, "the box has every status, and nothing waits", func() bool {
				link := north.operator.Get("/admin/office")
				return north.countOrders("rejected") == len(ids) && link.Field("waiting") == "0" && link.Field("last_error") == ""
			})
		})
	}
}

func TestAnOrderThatWasChangedByHandOnTheBoxHoldsUpNoOther(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		deleted := north.order("1", anOrder)
		damaged := north.order("2", anOrder)
		whole := north.order("3", anOrder)
		north.sync()
		north.exec(`DELETE FROM orders WHERE id = '` + deleted + `'`)
		north.exec(`UPDATE orders SET metadata = 'erased' WHERE id = '` + damaged + `'`)
		for _, id := range []string{deleted, damaged, whole} {
			hq.decide(id, "accepted")
		}
		north.sync()
		north.wantStatus(whole, "accepted")
		hq.equal(north.errorsNaming(damaged), 1)
	})
}

func TestAnOrderThatWasDeletedByHandAtTheOfficeHoldsUpNoOther(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		deleted := north.order("1", anOrder)
		north.sync()
		hq.exec(`DELETE FROM orders WHERE id = '` + deleted + `'`)
		north.alice.Post("/orders/"+deleted+"/cancel", "c", "").WantFirst(202)
		next := north.order("2", anOrder)
		north.sync()
		hq.wantEvents(next, "created")
		hq.wantEvents(deleted, "created")
		hq.equal(north.errorsNaming(deleted), 1)
	})
}

func TestAnOrderThatWasDamagedByHandAtTheOfficeHoldsUpNoOther(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		cancelled := north.order("1", anOrder)
		decided := north.order("2", anOrder)
		whole := north.order("3", anOrder)
		north.sync()
		hq.decide(decided, "rejected")
		hq.decide(whole, "accepted")
		hq.exec(`UPDATE orders SET metadata = 'erased' WHERE id <> '` + whole + `'`)
		north.alice.Post("/orders/"+cancelled+"/cancel", "c", "").WantFirst(202)
		next := north.order("4", anOrder)

		north.sync()
		hq.wantStatus(next, "new")
		north.wantStatus(whole, "accepted")
		hq.equal(hq.errorsNaming(decided), 1)
		hq.equal(north.errorsNaming(cancelled), 1)
		hq.equal(north.operator.Get("/admin/office").Field("waiting"), "2")

		// After a repair, joining again settles both.
		hq.exec(`UPDATE orders SET metadata = ''`)
		hq.must(north.join())
		north.sync()
		hq.wantStatus(cancelled, "cancelled")
		north.wantStatus(decided, "rejected")
	})
}

func TestAWaitingOrderThatWasDeletedByHandOnTheBoxHoldsUpNoOther(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		deleted := north.order("1", anOrder)
		next := north.order("2", anOrder)
		north.exec(`DELETE FROM orders WHERE id = '` + deleted + `'`)
		north.exec(`DELETE FROM shared_objects WHERE object_id = '` + deleted + `'`)
		north.sync()
		hq.wantEvents(next, "created")
		hq.equal(strings.Contains(north.operator.Get("/admin/office").Field("last_error"), "deleted by hand"), true)
	})
}

func TestACancelIsSentThoughItsOriginalWasDamagedByHandOnTheBox(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		original := north.order("k", anOrder)
		north.sync()
		retry := second.order("k", anOrder)
		second.cancelInFlight(retry)
		second.exec(`UPDATE orders SET metadata = 'erased' WHERE id = '` + original + `'`)
		second.sync()
		hq.wantStatus(original, "cancelled")
	})
}

// A box whose disk is full has only its reserve, which does not grow with its backlog.
func TestHearingOfARestoreLeavesTheBacklogUnwritten(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		restore := hq.backUp()
		north.order("sent", anOrder)
		north.sync()
		restore()
		for i := range 100 {
			north.order(fmt.Sprint(i), anOrder)
		}
		rowsWritten := func() int {
			var count int
			north.must(north.db.Write(func(tx db.Tx) error { return tx.QueryRow(`SELECT total_changes()`).Scan(&count) }))
			return count
		}
		before := rowsWritten()
		north.oneExchange(func(w http.ResponseWriter, r *http.Request, office http.Handler) { office.ServeHTTP(w, r) })
		hq.equal(north.operator.Get("/admin/office").Field("waiting"), "101")
		if written := rowsWritten() - before; written > 20 {
			hq.Fatalf("the box wrote %d rows", written)
		}
	})
}
