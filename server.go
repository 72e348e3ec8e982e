package main

import (
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/gorilla/mux"
	"github.com/rs/zerolog"

	"orderd/internal/api"
	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/observe"
	"orderd/internal/problem"
	"orderd/internal/tokens"
	"orderd/internal/ui"
	"orderd/internal/web"
)

type server struct {
	api.API // the routes that take no key
	replays *replays
}

func newServer(d db.DB, ttl time.Duration, now func() time.Time, log zerolog.Logger) *server {
	return &server{
		API: api.API{
			DB: d, Guard: tokens.NewGuard(d, now), Feed: events.NewFeed(d), Observer: observe.New(log),
			ReadFields: readFields,
		},
		replays: &replays{d, ttl},
	}
}

// route is a path, who may call it, and its handlers by method.
type route struct {
	path    string
	role    tokens.Role
	methods methods
}

type (
	methods = map[string]handler
	handler = web.Handler
)

func (s *server) routes() []route {
	const client, operator, anyone = tokens.Client, tokens.Operator, tokens.Nobody
	keyed, orders, withdrawals := s.replays.keyed, orders(), withdrawals()
	return []route{
		{"/orders", client, methods{"POST": keyed(placeOrder), "GET": s.List(orders)}},
		{"/orders/{id}", client, methods{"GET": s.Get(orders)}},
		{"/orders/{id}/cancel", client, methods{"POST": keyed(cancelOrder)}},
		{"/withdrawals", client, methods{"POST": keyed(requestWithdrawal), "GET": s.List(withdrawals)}},
		{"/withdrawals/{id}", client, methods{"GET": s.Get(withdrawals)}},
		{"/events", client, methods{"GET": s.Events}},
		{"/replays", client, methods{"GET": s.showKey}},

		{"/admin/orders", operator, methods{"GET": s.List(orders)}},
		{"/admin/orders/{id}", operator, methods{"GET": s.Get(orders)}},
		{"/admin/orders/{id}/events", operator, methods{"GET": s.History(orders)}},
		{"/admin/orders/{id}/status", operator, methods{"PUT": s.keyedIf("from", setStatus(orders))}},
		{"/admin/withdrawals", operator, methods{"GET": s.List(withdrawals)}},
		{"/admin/withdrawals/{id}", operator, methods{"GET": s.Get(withdrawals)}},
		{"/admin/withdrawals/{id}/events", operator, methods{"GET": s.History(withdrawals)}},
		{"/admin/withdrawals/{id}/status", operator, methods{"PUT": s.keyedIf("from", setStatus(withdrawals))}},
		{"/admin/market", operator, s.Gate(api.Market)},
		{"/admin/accounts/{client}", operator, s.Gate(s.Account)},
		{"/admin/instruments/{isin}", operator, s.Gate(api.Instrument)},
		{"/admin/closures", operator, methods{"GET": s.Closures}},
		{"/admin/events", operator, methods{"GET": s.Events}},
		{"/admin/destinations", operator, methods{"GET": s.Destinations}},
		{"/metrics", operator, methods{"GET": s.Metrics}},

		{"/", anyone, methods{"GET": ui.Serve}},
		{"/ui/{file}", anyone, methods{"GET": ui.Serve}},
		{"/healthz", anyone, methods{"GET": s.Health}},
		{"/openapi.json", anyone, methods{"GET": api.Describe}},
	}
}

func (s *server) handler() http.Handler {
	router := mux.NewRouter().SkipClean(true) // cleaning a path would redirect a POST
	for _, r := range s.routes() {
		router.Handle(r.path, s.serve(r))
	}
	router.NotFoundHandler = s.serve(route{path: "unmatched"})
	return router
}

// serve is the one way in, and the one place where an error becomes a response.
func (s *server) serve(r route) http.HandlerFunc {
	s.Observer.Expect(r.path, slices.Collect(maps.Keys(r.methods))...)
	return func(w http.ResponseWriter, req *http.Request) {
		c := web.NewCall(w, req, r.path)
		defer s.Observer.Record(c)
		defer s.wakeReaders(c)
		err := web.Recover(func() error {
			handle, err := c.Pick(r.methods)
			if err != nil {
				return err
			}
			if c.Caller, err = s.Guard.Require(r.role, req.Header.Get("Authorization")); err != nil {
				return err
			}
			return handle(c)
		})
		switch p, refused := errors.AsType[*problem.Problem](err); {
		case err == nil:
		case refused:
			c.Fail(p, nil)
		case errors.Is(err, db.ErrFlood):
			c.Header().Set("Connection", "close") // others may be waiting for one
			c.Fail(problem.New(problem.Unavailable, "Too many of your requests are waiting; send the same request again, with fewer at once"), err)
		case errors.Is(err, db.ErrDiskFull):
			c.Fail(problem.New(problem.Unavailable, "The server's disk is full, so nothing new is taken; send the same request again later"), err)
		case errors.Is(err, db.ErrFilesGone):
			c.Fail(problem.New(problem.Unavailable, "The database file or its WAL was moved or deleted, so nothing is written until orderd is restarted"), err)
		case errors.Is(err, db.ErrUnavailable):
			c.Fail(problem.New(problem.Unavailable, "The database is busy or out of reach; send the same request again"), err)
		default:
			c.Fail(problem.New(problem.Internal, "Something went wrong in the server; send the same request again"), err)
		}
	}
}

// wakeReaders follows a call that may have added an event.
func (s *server) wakeReaders(c *web.Call) {
	if c.Outcome == web.Created || c.Request.Method == http.MethodPut {
		s.Feed.Wake()
	}
}

// keyedIf is for an endpoint that is safe to repeat, and so needs no key, unless
// its body has the member.
func (s *server) keyedIf(member string, e endpoint) handler {
	return func(c *web.Call) error {
		p, err := readPayload(c)
		if err != nil {
			return err
		}
		if p.members[member] != nil {
			key, err := c.Key()
			if err != nil {
				return err
			}
			return s.replays.serve(c, key, p, e)
		}
		do, err := e(newRequest(c, p))
		if err != nil {
			return err
		}
		var res response
		err = s.DB.WriteFor(c.Caller.ID, func(tx db.Tx) (err error) {
			res, err = do(tx)
			return err
		})
		return c.Reply(res.body, err)
	}
}

func readPayload(c *web.Call) (payload, error) {
	if err := c.NoQuery(); err != nil {
		return payload{}, err
	}
	return web.ReadJSON(c, fingerprint)
}

func readFields(c *web.Call) (*fields.Body, error) {
	p, err := readPayload(c)
	return fields.NewBody(p.members, p.sent), err
}

func (s *server) showKey(c *web.Call) error {
	key, err := c.QueriedKey()
	if err != nil {
		return err
	}
	held, found, err := s.replays.lookUp(c.Caller.ID, key)
	if err == nil && !found {
		err = problem.New(problem.NotFound, "The key holds nothing now. An attempt that went unanswered may still commit, "+
			"so only a retry with the same key settles it")
	}
	return c.Reply(struct {
		Key       string  `json:"key"`
		Method    string  `json:"method"`
		Path      string  `json:"path"`
		Hash      string  `json:"request_hash"`
		Status    int     `json:"status"`
		Response  db.JSON `json:"response"`
		CreatedAt db.Time `json:"created_at"`
		ExpiresAt db.Time `json:"expires_at"`
	}{held.key, held.method, held.path, held.hash, held.status, held.body, s.DB.Wall(held.createdAt), s.DB.Wall(held.expiresAt)}, err)
}
