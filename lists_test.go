package main

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/problem"
	"orderd/internal/resource"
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
			o.ClientName = client
			heads = append(heads, o.Head)
		}
		return nil
	}))
	return heads
}

// skipSeq leaves a gap in seq, as deleted orders do.
func (s *site) skipSeq(n int) {
	s.exec(fmt.Sprint(`UPDATE orders SET seq = seq + `, n, ` WHERE seq = (SELECT max(seq) FROM orders)`))
	if s.onPostgres() {
		s.exec(`SELECT setval(pg_get_serial_sequence('orders', 'seq'), max(seq)) FROM orders`)
	}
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
		s.caller("north", auth.Box) // so that "duplicate" is a status too
		clients, statuses := []string{"alice", "bob"}, orderKind().Lifecycle.Statuses()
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
			// As from another machine: an id among the old ones.
			all = append(all, s.store(draw.IntN(2), "alice", func(o *order) {
				o.ID = all[draw.IntN(len(all))].ID[:24] + o.ID[24:]
			})...)
			s.skipSeq(draw.IntN(2000)) // so that the orders fill many blocks of the time index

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
				for _, h := range slices.Backward(all) {
					if period.Since <= h.CreatedAt && h.CreatedAt < period.Until &&
						(!query.Has("client") || h.ClientName == client) && (!query.Has("status") || h.Status == status) {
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

func TestAListIsNewestFirstAfterTheClockIsPutBack(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.advance(0)
		first := s.alice.Post("/orders", "first", anOrder).Want(201).Field("id")
		s.setClock(-time.Hour)
		s.restart()
		second := s.alice.Post("/orders", "second", anOrder).Want(201).Field("id")
		s.equal(listed(s.alice, "/orders?limit=1"), []string{second, first})
	})
}

func TestAnIDStillServesAsACursorAlsoOnceItsOrderIsDeleted(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		all := s.store(4, "alice", func(*order) {})
		after := func(h resource.Head) (ids []string) {
			for _, o := range apitest.All[apitest.Object](s.alice, "/orders", h.ID) {
				ids = append(ids, o.ID)
			}
			return ids
		}
		s.equal(after(all[2]), []string{all[1].ID, all[0].ID})
		s.exec(`DELETE FROM orders WHERE id = '` + all[2].ID + `'`)
		s.equal(after(all[2]), []string{all[1].ID, all[0].ID})
		s.exec(`DELETE FROM orders WHERE id = '` + all[0].ID + `'`)
		s.equal(after(all[0]), []string{})
	})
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

func TestOperatorFindsAClientOrderIdAcrossClients(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		place := func(c apitest.Caller, reference string) string {
			return c.Post("/orders", reference, orderWith(`"client_order_id":"`+reference+`"`)).Want(201).Field("id")
		}
		alices := place(s.alice, "A-1")
		bobs := place(s.bob, "A-1")
		place(s.bob, "a-1")
		s.operator.Put("/admin/orders/"+alices+"/status", `{"status":"accepted"}`).Want(200)

		for query, want := range map[string][]string{
			"client_order_id=A-1":                  {bobs, alices},
			"client_order_id=A-1&client=bob":       {bobs},
			"client_order_id=A-1&status=accepted":  {alices},
			"client_order_id=A-1&until=2020-01-01": nil,
			"client_order_id=A":                    nil,
		} {
			s.equal(listed(s.operator, "/admin/orders?limit=1&"+query), want)
		}
		s.equal(listed(s.alice, "/orders?client_order_id=A-1"), []string{alices})
		s.operator.Get("/admin/orders?client_order_id=").WantProblem(400, "invalid_request")
		s.operator.Get("/admin/withdrawals?client_order_id=A-1").WantProblem(400, "invalid_request")
	})
}
