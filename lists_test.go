package main

import (
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/problem"
	"orderd/internal/resource"
	"orderd/internal/retention"
	"orderd/internal/testutil/apitest"
)

// setClock steps the system clock of a site whose time stands still.
func (s *site) setClock(by time.Duration) {
	if s.onPostgres() {
		s.advance(by) // it has no other clock
	} else {
		s.step(by)
	}
}

// store creates n orders in one write. change may alter each before it is stored.
func (s *site) store(n int, client string, change func(*order)) (heads []resource.Head) {
	s.Helper()
	who, err := auth.Find(s.db, client)
	s.must(err)
	const atOnce = 10 // many more could outlast PostgreSQL's patience on a busy machine
	if n > atOnce {
		for ; n > 0; n -= atOnce {
			heads = append(heads, s.store(min(n, atOnce), client, change)...)
		}
		return heads
	}
	s.must(s.db.Write(func(tx db.Tx) error {
		for range n {
			o := &order{Head: resource.NewHead(tx, who.ID), Instrument: "US0378331005", Side: "buy", Amount: "1.00", Currency: "EUR"}
			change(o)
			if _, err := resource.Publish(tx, "order.created", o); err != nil {
				return err
			}
			if err := o.insert(tx); err != nil {
				return err
			}
			o.Client = client
			heads = append(heads, o.Head)
		}
		return nil
	}))
	return heads
}

// listed follows a list to its end. The path has a query.
func listed(c apitest.Caller, path string) (ids []string) {
	c.T.Helper()
	for cursor := new(""); cursor != nil; {
		var page struct {
			Data []apitest.Object
			Next *string
		}
		c.Get(path + "&cursor=" + *cursor).Decode(&page)
		for _, o := range page.Data {
			ids = append(ids, o.ID)
		}
		cursor = page.Next
	}
	return ids
}

func TestAPeriodHasItsStartAndNotItsEnd(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for path, body := range map[string]string{"/orders": anOrder, "/withdrawals": aWithdrawal} {
			s.advance(s.now().Truncate(24 * time.Hour).Add(48*time.Hour - time.Millisecond).Sub(s.now()))
			create := func(key string) string { return s.alice.Post(path, path+key, body).Want(201).Field("id") }
			before := create("before")
			s.advance(time.Millisecond)
			midnight, day := create("midnight"), s.now().UTC().Format(time.DateOnly)
			s.advance(time.Millisecond)
			after := create("after")
			s.setClock(-2 * time.Millisecond)
			again := create("again") // at the same time as the first
			s.setClock(2 * time.Millisecond)

			for query, want := range map[string][]string{
				"since=" + day:                                         {after, midnight},
				"until=" + day:                                         {again, before},
				"since=" + day + "T00:00:00.0001Z":                     {after},
				"since=" + day + "T02:00:00.001+02:00":                 {after}, // whose + arrives as a space
				"since=" + day + "&until=" + day + "T00:00:00.001Z":    {midnight},
				"since=" + day + "&until=" + day:                       nil,
				"since=" + day + "T00:00:00.002Z&until=" + day:         nil,
				"since=0000-01-01&until=9999-12-31T23:59:59.999-23:59": {again, after, midnight, before},
			} {
				s.equal(listed(s.alice, path+"?limit=1&"+query), want)
				s.equal(listed(s.operator, "/admin"+path+"?"+query), want)
				s.equal(listed(s.bob, path+"?"+query), []string{})
			}
			for _, query := range []string{"since=03/04/2026", "until=03/04/2026"} {
				s.equal(strings.Contains(badFields(s, s.alice.Get(path+"?"+query))[query[:5]], "2026-04-23"), true)
			}
		}
		named := s.alice.Post("/orders", "named", orderWith(`"client_order_id":"a"`))
		s.equal(listed(s.alice, "/orders?client_order_id=a&since="+named.Field("created_at")), []string{named.Field("id")})
		s.equal(listed(s.alice, "/orders?client_order_id=a&until="+named.Field("created_at")), []string{})
	})
}

func TestBadParametersOfAListKeepTheirOrder(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		const bad = "?status=x&limit=0&cursor=x&client=&client_order_id="
		for want, a := range map[string]answer{
			"cursor limit status client_order_id client": s.alice.Get("/orders" + bad),
			"cursor limit status client client_order_id": s.operator.Get("/admin/orders" + bad),
		} {
			var list []problem.Field
			s.must(json.Unmarshal([]byte(a.WantProblem(400, "invalid_request").Field("errors")), &list))
			var got []string
			for _, e := range list {
				got = append(got, e.Field)
			}
			s.equal(strings.Join(got, " "), want)
		}
	})
}

func TestEveryFilterIsExactWhateverTheClockHasDone(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		draw := rand.New(rand.NewPCG(1, 2))
		clients, statuses := []string{"alice", "bob"}, orders().Lifecycle.Statuses()
		for i := range 6 {
			clients = append(clients, fmt.Sprint("client", i))
			s.caller(clients[len(clients)-1], auth.Client)
		}
		var all []resource.Head
		for range 24 {
			s.advance(time.Duration(draw.IntN(5000)) * time.Millisecond)
			s.setClock([]time.Duration{0, time.Second, time.Hour, 365 * 24 * time.Hour}[draw.IntN(4)] * time.Duration(draw.IntN(3)-1))
			if draw.IntN(8) == 0 {
				s.restart()
			}
			change := func(o *order) { o.Status = statuses[draw.IntN(1+draw.IntN(len(statuses)))] }
			all = append(all, s.store(1+draw.IntN(100), clients[draw.IntN(len(clients))], change)...)
			// As from another server, or an earlier release: an id among the old ones.
			all = append(all, s.store(draw.IntN(2), "alice", func(o *order) {
				o.ID = all[draw.IntN(len(all))].ID[:24] + o.ID[24:]
			})...)
			slices.SortFunc(all, func(a, b resource.Head) int { return strings.Compare(b.ID, a.ID) })

			for range 4 {
				query, period := url.Values{}, resource.Always()
				bound := func(name string) db.Time {
					at := all[draw.IntN(len(all))].CreatedAt + db.Time(draw.IntN(2))
					query.Set(name, at.RFC3339())
					return at
				}
				if draw.IntN(3) > 0 {
					period.Since = bound("since")
				}
				if draw.IntN(3) > 0 {
					period.Until = bound("until")
				}
				client, status := clients[draw.IntN(len(clients))], statuses[draw.IntN(len(statuses))]
				if draw.IntN(3) == 0 {
					query.Set("client", client)
				}
				if draw.IntN(2) == 0 {
					query.Set("status", status)
				}
				var want []string
				for _, h := range all {
					if period.Since <= h.CreatedAt && h.CreatedAt < period.Until &&
						(!query.Has("client") || h.Client == client) && (!query.Has("status") || h.Status == status) {
						want = append(want, h.ID)
					}
				}
				path := "/admin/orders?" + query.Encode()
				s.equal(column(exported(s, s.operator, path), "id"), want)
				s.equal(listed(s.operator, fmt.Sprint(path, "&limit=", 1+len(want)/3)), want)
			}
		}
	})
}

func TestAPageIsTheNewestOfMoreClientsThanItHasRoomFor(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		draw := rand.New(rand.NewPCG(3, 4))
		for i := range 8 {
			s.caller(fmt.Sprint("client", i), auth.Client)
		}
		var want []string
		for range 25 {
			for _, h := range s.store(1+draw.IntN(4), fmt.Sprint("client", draw.IntN(8)), func(*order) {}) {
				want = slices.Insert(want, 0, h.ID)
			}
		}
		for _, limit := range []int{1, 2, 3, 7, 50} {
			s.equal(listed(s.operator, fmt.Sprint("/admin/orders?status=new&limit=", limit)), want)
		}
	})
}

func TestAPeriodHasAnOrderWhoseEventIsGoneBeforeAnybodyLooks(t *testing.T) {
	for name, lose := range map[string]func(s *site, late string){
		"deleted": func(s *site, _ string) {
			s.advance(time.Hour)
			ctx, stop := context.WithCancel(s.Context())
			var running sync.WaitGroup
			defer running.Wait()
			defer stop()
			running.Go(func() {
				retention.Policy{Retain: time.Minute, Kinds: []resource.Kind{orders(), withdrawals()}}.Run(ctx, s.db, zerolog.Nop())
			})
			apitest.Eventually(s.T, "the events are deleted", func() bool { return s.operator.Get("/admin/events?limit=1").Field("data") == "[]" })
		},
		"restored": func(s *site, late string) { // from an older backup, so that its event has the id of a lost one
			s.exec(`DELETE FROM events WHERE id = (SELECT max(id) - 1 FROM events)`)
			s.exec(`UPDATE events SET id = id - 1 WHERE object_id = '` + late + `'`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			onEachDatabase(t, func(s *site) {
				s.advance(0)
				old := s.store(600, "alice", func(*order) {})
				path := "/orders?since=" + (old[0].CreatedAt + 1).RFC3339()
				s.equal(listed(s.alice, path), []string{})
				s.advance(time.Second)
				late := s.store(1, "alice", func(o *order) { o.ID = old[1].ID[:24] + o.ID[24:] })[0].ID
				lose(s, late)
				s.equal(listed(s.alice, path), []string{late})
			})
		})
	}
}

func TestWhatIsClosedIsListedUntilItIsOpened(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.equal(s.operator.Get("/admin/closures").Body, `{"data":[],"next":null}`+"\n")
		s.operator.Put("/admin/market", `{"open":false}`).Want(200)
		s.operator.Put("/admin/instruments/us0378331005", `{"tradable":false}`).Want(200)
		s.operator.Put("/admin/accounts/bob", `{"open":false}`).Want(200)
		const bob, apple, market = `{"kind":"account","name":"bob"}`, `{"kind":"instrument","name":"US0378331005"}`, `{"kind":"market","name":null}`
		s.equal(s.operator.Get("/admin/closures").Field("data"), "["+bob+","+apple+","+market+"]")

		first := s.operator.Get("/admin/closures?limit=2")
		s.equal(first.Field("data"), "["+bob+","+apple+"]")
		s.equal(s.operator.Get("/admin/closures?cursor="+first.Field("next")).Body, `{"data":[`+market+`],"next":null}`+"\n")
		s.operator.Get("/admin/closures?cursor=%00").WantProblem(400, "invalid_request")

		s.operator.Put("/admin/accounts/bob", `{"open":true}`).Want(200)
		s.equal(s.operator.Get("/admin/closures").Field("data"), "["+apple+","+market+"]")
	})
}

// explaining notes how the database runs each query.
type explaining struct {
	db.DB
	s    *site
	plan *strings.Builder
}

func (e explaining) Query(query string, args ...any) iter.Seq[db.Row] {
	var step string
	explain, dest := `EXPLAIN QUERY PLAN `, []any{new(int), new(int), new(int), &step}
	if e.s.onPostgres() {
		explain, dest = `EXPLAIN `, []any{&step}
	}
	for row := range e.DB.Query(explain+query, args...) {
		e.s.must(row.Scan(dest...))
		fmt.Fprintln(e.plan, step)
	}
	return e.DB.Query(query, args...)
}

func TestAListDoesNotGoThroughOtherOrders(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.store(2000, "alice", func(*order) {})
		if s.onPostgres() {
			s.exec(`ANALYZE orders`) // from which it would learn that all have one client and one status
		}
		for _, owner := range []int64{1, events.Everyone} {
			d := explaining{s.db, s, new(strings.Builder)}
			list, err := orders().List(d, nil, owner, resource.Filter{Owner: owner, Status: "filled", Period: resource.Always()})
			s.must(err)
			_, err = list.Page("", 50)
			s.must(err)
			if plan := d.plan.String(); strings.Count(plan, "orders_by_client") != 3 || strings.Contains(plan, "SCAN o ") {
				s.Errorf("each look at a shelf must use its index:\n%s", plan)
			}
		}
	})
}
