package main

import (
	"encoding/json"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"orderd/internal/api"
	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/testutil/apitest"
)

var pathVariable = regexp.MustCompile(`\{\w+\}`)

func TestEveryRouteDemandsItsKindOfToken(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		nobody, impostor := s.alice, s.alice
		nobody.Token, impostor.Token = "", s.alice.Token+"x"
		for _, r := range s.server.Load().routes() {
			wrong := s.operator
			if strings.HasPrefix(r.path, "/admin/") || r.path == "/metrics" {
				wrong = s.alice
			}
			for method := range r.methods {
				path := pathVariable.ReplaceAllString(r.path, "x")
				if path == "/ui/x" {
					nobody.Do(method, path, "").WantProblem(404, "not_found")
					continue
				}
				if path == "/" || path == "/healthz" || path == "/openapi.json" {
					nobody.Do(method, path, "").Want(200)
					continue
				}
				for _, c := range []apitest.Caller{nobody, impostor} {
					got := c.Do(method, path, "").WantProblem(401, "unauthorized")
					s.equal(got.Header.Get("WWW-Authenticate"), `Bearer realm="orderd"`)
				}
				wrong.Do(method, path, "").WantProblem(403, "forbidden")
			}
		}
		nobody.Do("GET", "/orders", "", "Authorization", "bearer  "+s.alice.Token).Want(200)
		nobody.Do("GET", "/orders", "", "Authorization", "Basic "+s.alice.Token).Want(401)
	})
}

func TestEveryRouteRefusesAnUnknownParameter(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for _, r := range s.server.Load().routes() {
			c := s.alice
			if r.role == auth.Operator {
				c = s.operator
			}
			if r.role == auth.Box {
				c = s.caller("north", auth.Box)
			}
			if r.path == "/" || r.path == "/ui/{file}" { // a link to the page may have picked up anything
				continue
			}
			for method := range r.methods {
				path := pathVariable.ReplaceAllString(r.path, "x")
				if bad := badFields(s, c.Do(method, path+"?nonsense=1", "")); bad["nonsense"] == "" {
					s.Errorf("%s %s: got %v", method, path, bad)
				}
			}
		}
		for _, query := range []string{"limit=0", "limit=501", "limit=", "limit=1&limit=1", "cursor=x", "%zz", "%ff=1"} {
			s.alice.Get("/orders?"+query).WantProblem(400, "invalid_request")
		}
		for _, query := range []string{"wait=31", "wait=-1", "cursor=x", "cursor=1-1"} {
			s.operator.Get("/admin/events?"+query).WantProblem(400, "invalid_request")
		}
		s.alice.Post("/orders?&", "k", anOrder).WantProblem(400, "invalid_request")
	})
}

func TestOpenAPIHasExactlyTheRoutes(t *testing.T) {
	if err := document().Validate(t.Context()); err != nil {
		t.Fatal(err)
	}
	var served, described []string
	for _, r := range (&server{replays: new(replayStore)}).routes() {
		for method := range r.methods {
			served = append(served, method+" "+r.path)
		}
	}
	for path, item := range document().Paths.Map() {
		for method := range item.Operations() {
			described = append(described, method+" "+path)
		}
	}
	slices.Sort(served)
	slices.Sort(described)
	if !slices.Equal(served, described) {
		t.Errorf("served:    %v\ndescribed: %v", served, described)
	}
	onEachDatabase(t, func(s *site) { s.equal(s.alice.Get("/openapi.json").Body, api.Document) })
}

func TestNoClientCanReachAnothersObjects(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		order := s.alice.Post("/orders", "o", anOrder).Want(201)
		withdrawal := s.alice.Post("/withdrawals", "w", aWithdrawal).Want(201)
		none := s.bob.Get("/orders/00000000-0000-7000-8000-000000000000")

		s.equal(s.bob.Get(order.Location()).WantProblem(404, "not_found").Body, none.Body)
		s.bob.Get(withdrawal.Location()).WantProblem(404, "not_found")
		s.bob.Post(order.Location()+"/cancel", "o", "").WantProblem(404, "not_found")
		for _, list := range []string{"/orders", "/withdrawals"} {
			s.equal(s.bob.Get(list).Body, `{"data":[],"next":null}`+"\n")
		}
		s.equal(s.alice.Get(order.Location()).Body, order.Body)
	})
}

func TestChecksRunInTheirOrder(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.alice.Post("/orders", "used", anOrder).Want(201)
		s.operator.Do("POST", "/orders?x=1", "{").WantProblem(403, "forbidden")
		s.alice.Do("POST", "/orders", "{").WantProblem(400, "idempotency_key_missing")
		s.alice.Post("/withdrawals", "used", "{").WantProblem(400, "invalid_json")
		s.alice.Post("/withdrawals", "used", "{}").WantProblem(422, endpointMismatch)
	})
}

func TestWrongPathsAndMethods(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for _, path := range []string{"/x", "/orders/", "//orders", "/x/../orders", "/Orders", "/orders/%00/cancel", "/orders/%ff/cancel"} {
			s.alice.Post(path, "k", "").WantProblem(404, "not_found") // and never a redirect
		}
		s.equal(s.alice.Do("DELETE", "/orders", "").WantProblem(405, "method_not_allowed").Header.Get("Allow"), "GET, HEAD, POST")
		s.equal(s.alice.Get("/orders/x/cancel").WantProblem(405, "method_not_allowed").Header.Get("Allow"), "POST")
		s.alice.Do("HEAD", "/healthz", "").Want(200)

		for _, name := range []string{"carol", "ops", "%00"} {
			s.operator.Put("/admin/accounts/"+name, `{"open":false}`).WantProblem(404, "not_found")
		}
		s.operator.Get("/admin/instruments/US0378331006").WantProblem(400, "invalid_request")
		s.operator.Put("/admin/market", `{"open":"no"}`).WantProblem(400, "invalid_request")
		s.operator.Put("/admin/market", `{`).WantProblem(400, "invalid_json")
		s.operator.Put("/admin/orders/x/status", `{"status":"accepted"}`).WantProblem(404, "not_found")
		s.operator.Put("/admin/orders/x/status", `{"status":"completed"}`).WantProblem(400, "invalid_request")
	})
}

func TestTheLimitsOfABody(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		largest := anOrder + strings.Repeat(" ", 64<<10-len(anOrder))
		s.alice.Post("/orders", "a", largest+" ").WantProblem(413, "body_too_large")
		s.alice.Do("POST", "/orders", largest, "Idempotency-Key", "a", "Content-Encoding", "Identity").WantFirst(201)
		s.alice.Post("/orders", "b", orderPlus(`"metadata":`+nested(32))).WantProblem(400, "invalid_json")
		s.alice.Post("/orders", "b", orderPlus(`"metadata":`+nested(31))).WantFirst(201)
	})
}

func TestListsGoNewestFirstInPages(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for path, body := range map[string]string{"/orders": anOrder, "/withdrawals": aWithdrawal} {
			var want []apitest.Object
			for i := range 52 {
				id := s.alice.Post(path, fmt.Sprint(path, i), body).Want(201).Field("id")
				want = slices.Insert(want, 0, apitest.Object{ID: id, Status: "new"})
			}
			var first, second struct {
				Data []apitest.Object
				Next *string
			}
			s.alice.Get(path).Decode(&first)
			s.equal(first.Data, want[:50])
			s.alice.Post(path, path+"late", body).Want(201) // which must not shift the next page
			s.alice.Get(path + "?limit=2&cursor=" + *first.Next).Decode(&second)
			s.equal(second.Data, want[50:])
			s.equal(second.Next == nil, true)
		}
	})
}

func TestAPageOfLargeObjectsEndsEarlyAndLosesNone(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		for i := range 20 {
			s.alice.Post("/orders", fmt.Sprint(i), orderPlus(`"metadata":{"a":"`+strings.Repeat("x", 64_000)+`"}`)).Want(201)
		}
		for path, c := range map[string]apitest.Caller{"/orders": s.alice, "/admin/events": s.operator} {
			var page struct{ Data []struct{} }
			c.Get(path).Decode(&page)
			s.equal(len(page.Data), 17)
			s.equal(len(apitest.All[struct{}](c, path, "")), 20)
		}
	})
}

func TestTheFeedHasEachChangeOnceAsItWasThen(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		cursor := s.operator.Get("/admin/events").Field("next")
		for range 2 { // the second time changes nothing
			order := s.alice.Post("/orders", "o", anOrder).Location()
			withdrawal := s.bob.Post("/withdrawals", "w", aWithdrawal).Location()
			s.operator.Put("/admin"+withdrawal+"/status", `{"status":"accepted"}`).Want(200)
			s.alice.Post(order+"/cancel", "c", "").Want(200)
		}
		for _, want := range []string{
			"order.created alice new", "withdrawal.created bob new", "withdrawal.accepted bob accepted", "order.cancelled alice cancelled",
		} {
			var page struct {
				Data []apitest.Event
				Next string
			}
			s.operator.Get("/admin/events?limit=1&cursor=" + cursor).Decode(&page)
			s.equal(len(page.Data), 1)
			e := page.Data[0]
			s.equal(e.Type+" "+e.Client+" "+e.Data.Status, want)
			s.equal(page.Next, e.Cursor)
			cursor = page.Next
		}
		s.equal(s.operator.Get("/admin/events?wait=1&cursor="+cursor).Body, `{"data":[],"next":"`+cursor+`"}`+"\n")
	})
}

// waitOnFeed returns once n readers are waiting.
func waitOnFeed(s *site, n int) <-chan answer {
	answers := make(chan answer, n)
	for range n {
		go func() { answers <- s.operator.Get("/admin/events?wait=30") }()
	}
	apitest.Eventually(s.T, "the readers wait", func() bool { return s.server.Load().Feed.Waiting() == n })
	return answers
}

func TestWaitingReadersHearOfTheNextEvent(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		const most = 64
		answers := waitOnFeed(s, most)
		s.operator.Get("/admin/events?wait=1").WantProblem(503, "unavailable")
		another := inBackground(func() answer { return s.alice.Get("/events?wait=30") }) // the one who floods is the one refused
		apitest.Eventually(t, "another caller waits too", func() bool { return s.server.Load().Feed.Waiting() == most+1 })
		id := s.alice.Post("/orders", "k", anOrder).Field("id")
		s.equal(strings.Contains((<-another).Want(200).Body, id), true)
		for range most {
			if got := (<-answers).Want(200); !strings.Contains(got.Body, id) {
				s.Fatalf("got %v, want the order %s", got, id)
			}
		}
	})
}

func TestARevokedTokenStopsWorkingWithinASecond(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.advance(0)
		s.alice.Get("/orders").Want(200)
		waiting := waitOnFeed(s, 1)
		for _, c := range []apitest.Caller{s.alice, s.operator} {
			s.must(s.db.Write(func(tx db.Tx) error { return auth.Revoke(tx, c.Token) }))
		}
		s.advance(999 * time.Millisecond)
		s.alice.Get("/orders").WantProblem(401, "unauthorized")
		s.bob.Post("/orders", "k", anOrder).Want(201)
		(<-waiting).WantProblem(401, "unauthorized")
	})
}

func TestAPanicIsA500AndHarmsNoOther(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.db.aroundNextWrite(func(func() error) error { panic("boom") })
		s.alice.Post("/orders", "k", anOrder).WantProblem(500, "internal")
		s.alice.Post("/orders", "k", anOrder).WantFirst(201)
	})
}

func TestEachRequestIsLoggedAndCounted(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		want := map[string]string{}
		for _, c := range [][3]string{{"k", anOrder, "201 created"}, {"k", anOrder, "201 replayed"}, {"k", "", "422 mismatch"}, {"", anOrder, "400 refused"}} {
			want[s.alice.Post("/orders", c[0], c[1]).Header.Get("X-Request-Id")] = "alice /orders " + c[2]
		}
		want[s.alice.Do("BREW", "/secret-path", "").Header.Get("X-Request-Id")] = " unmatched 404 refused"

		got := map[string]string{}
		for text := range strings.Lines(s.log.String()) {
			var line struct {
				ID                     string   `json:"request_id"`
				Duration               *float64 `json:"duration_ms"`
				Client, Route, Outcome string
				Status                 int
			}
			s.must(json.Unmarshal([]byte(text), &line))
			s.equal(line.Duration != nil, true)
			got[line.ID] = fmt.Sprintf("%s %s %d %s", line.Client, line.Route, line.Status, line.Outcome)
		}
		s.equal(got, want)

		metrics := s.operator.Get("/metrics").Want(200).Body
		for _, line := range []string{
			`orderd_requests_total{method="POST",route="/orders",outcome="replayed"} 1`,
			`orderd_requests_total{method="other",route="unmatched",outcome="refused"} 1`,
			`# TYPE orderd_request_duration_seconds histogram`,
			`orderd_request_duration_seconds_bucket{method="POST",route="/orders",le="+Inf"} 4`,
			`orderd_commits_total 4`, `orderd_write_queue_depth 0`, `orderd_swept_keys_total 0`,
		} {
			if !strings.Contains(metrics, line+"\n") {
				s.Errorf("the metrics lack %s:\n%s", line, metrics)
			}
		}
		for _, secret := range []string{s.alice.Token, "US0378331005", "secret-path"} {
			s.equal(strings.Contains(s.log.String()+metrics, secret), false)
		}
	})
}

// ids follows a list to its end, in pages of two.
func ids(s *site, c apitest.Caller, query string) (all []string) {
	s.Helper()
	for cursor := ""; ; {
		var page struct {
			Data []apitest.Object
			Next string
		}
		c.Get(query + "&limit=2&cursor=" + cursor).Decode(&page)
		for _, o := range page.Data {
			all = append(all, o.ID)
		}
		if cursor = page.Next; cursor == "" {
			return all
		}
	}
}

func TestListsFilterByStatusAndClient(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		callers, names := []apitest.Caller{s.alice, s.bob}, []string{"alice", "bob"}
		statuses := []string{"new", "accepted", "rejected"}
		for path, body := range map[string]string{"/orders": anOrder, "/withdrawals": aWithdrawal} {
			want := map[[2]string][]string{}
			for i := range 14 {
				made := callers[i%2].Post(path, fmt.Sprint(path, i), body).Want(201)
				s.operator.Put("/admin"+made.Location()+"/status", `{"status":"`+statuses[i%3]+`"}`).Want(200)
				for _, filter := range [][2]string{{"", ""}, {names[i%2], ""}, {"", statuses[i%3]}, {names[i%2], statuses[i%3]}} {
					want[filter] = slices.Insert(want[filter], 0, made.Field("id"))
				}
				s.equal(s.operator.Get("/admin"+made.Location()).Field("client_id"), names[i%2])
			}
			for filter, want := range want {
				client, status := "", ""
				if filter[1] != "" {
					status = "status=" + filter[1]
				}
				if filter[0] != "" {
					client = "&client=" + filter[0]
					s.equal(ids(s, callers[slices.Index(names, filter[0])], path+"?"+status), want)
				}
				s.equal(ids(s, s.operator, "/admin"+path+"?"+status+client), want)
			}
			s.equal(strings.Count(s.operator.Get("/admin"+path+"?client=bob").Body, `"client_id":"bob"`), 7)
			s.equal(strings.Contains(s.bob.Get(path).Body, "client_id"), false)
			s.equal(ids(s, s.operator, "/admin"+path+"?client=nobody"), []string{})
			for _, query := range []string{"status=open", "status=", "client=bob"} {
				s.alice.Get(path+"?"+query).WantProblem(400, "invalid_request")
			}
		}
	})
}

func TestAnOrderCanBeFoundByItsClientOrderID(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		const reference = ` a'b&"%_ `
		s.alice.Post("/orders", "other", anOrder).Want(201)
		order := s.alice.Post("/orders", "k", orderPlus(fmt.Sprintf(`"client_order_id":%q`, reference))).Want(201)
		s.equal(order.Field("client_order_id"), reference)
		query := "/orders?client_order_id=" + url.QueryEscape(reference)
		s.equal(ids(s, s.alice, query), []string{order.Field("id")})
		s.equal(ids(s, s.alice, query+"&status=new"), []string{order.Field("id")})
		s.equal(ids(s, s.alice, query+"&status=filled"), []string{})
		s.equal(ids(s, s.bob, query), []string{})
		for _, bad := range []string{"", strings.Repeat("x", 129), "é", "\x7f"} {
			s.alice.Get("/orders?client_order_id="+url.QueryEscape(bad)).WantProblem(400, "invalid_request")
			s.equal(badFields(s, s.alice.Post("/orders", "bad", orderPlus(`"client_order_id":"`+bad+`"`)))["client_order_id"] != "", true)
		}
		s.alice.Post("/orders", "longest", orderPlus(`"client_order_id":"`+strings.Repeat("x", 128)+`"`)).Want(201)
	})
}

func TestAnOrderHasAnAmountOrAQuantity(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		order := s.alice.Post("/orders", "k", orderWith(`"amount":null,"quantity":2.50`)).Want(201)
		s.equal(order.Field("quantity")+order.Field("amount"), "2.5")
		s.equal(s.alice.Get(order.Location()).Body, order.Body)
		s.equal(badFields(s, s.alice.Post("/orders", "both", orderWith(`"quantity":1`))),
			map[string]string{"quantity": "stands in place of amount; give only one of them"})
		s.equal(badFields(s, s.alice.Post("/orders", "neither", orderWith(`"amount":null`))),
			map[string]string{"amount": "is required, unless quantity is given"})
	})
}

func TestAReasonStaysWithItsStatusAndItsEvent(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		path := s.alice.Post("/withdrawals", "k", aWithdrawal).Location()
		put := func(status, reason string) answer {
			return s.operator.Put("/admin"+path+"/status", `{"status":"`+status+`","reason":`+reason+`}`)
		}
		longest := `"<b>\u0000` + strings.Repeat("😀", 496)
		put("accepted", longest+`x"`).WantProblem(400, "invalid_request")
		accepted := put("accepted", longest+`"`).Want(200)
		s.equal(s.alice.Get(path).Field("reason"), "<b>\x00"+strings.Repeat("😀", 496))
		s.equal(put("accepted", `"changes nothing"`).Body, accepted.Body)
		s.equal(put("completed", "null").Want(200).Field("reason"), "")
		s.equal(put("rejected", "null").WantProblem(422, "invalid_transition").Field("current_status"), "completed")

		var history struct {
			Data []struct{ Data json.RawMessage }
		}
		s.operator.Get("/admin" + path + "/events").Decode(&history)
		s.equal(len(history.Data), 3)
		s.equal(string(history.Data[1].Data)+"\n", accepted.Body)
	})
}

func TestAnIDIsTheSameInUpperCase(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		order := s.alice.Post("/orders", "k", anOrder)
		id := strings.ToUpper(order.Field("id"))
		s.equal(s.alice.Get("/orders/"+id).Body, order.Body)
		s.alice.Get("/orders?cursor=" + id).Want(200)
		s.operator.Put("/admin/orders/"+id+"/status", `{"status":"accepted"}`).Want(200)
		cancel := s.alice.Post("/orders/"+id+"/cancel", "c", "").WantFirst(200)
		s.equal(cancel.Location(), order.Location())
		s.alice.Post(order.Location()+"/cancel", "c", "").WantReplayOf(cancel)
		s.equal(s.alice.Post(order.Location()+"/cancel", "again", "").Field("current_status"), "cancelled")
	})
}

func TestAClientsFeedHasOnlyItsOwnEvents(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		order := s.alice.Post("/orders", "o", anOrder)
		s.bob.Post("/orders", "o", anOrder).Want(201)
		s.equal(s.alice.Get("/events?cursor=now").Field("data"), "[]")
		alices, everyones := s.alice.Get("/events?cursor=now").Field("next"), s.operator.Get("/admin/events?cursor=now").Field("next")
		s.bob.Post("/withdrawals", "w", aWithdrawal).Want(201)
		s.alice.Post(order.Location()+"/cancel", "c", "").Want(200)

		all := apitest.All[apitest.Event](s.operator, "/admin/events", "")
		s.equal(apitest.All[apitest.Event](s.alice, "/events", ""), []apitest.Event{all[0], all[3]})
		s.equal(apitest.All[apitest.Event](s.alice, "/events", alices), all[3:])
		s.equal(apitest.All[apitest.Event](s.operator, "/admin/events", everyones), all[2:])
		s.alice.Get("/events?cursor="+all[1].Cursor).WantProblem(400, "invalid_request")

		// Receivers store these, so their form can never change.
		s.equal(all[0].ID, order.Field("id")+"_order_created")
		s.equal(all[3].ID, order.Field("id")+"_order_cancelled")
	})
}
