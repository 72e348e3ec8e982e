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
	"orderd/internal/api/ui"
	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/problem"
	"orderd/internal/web"
)

type server struct {
	api.API // the routes that take no key
	replays *replays
}

func newServer(d db.DB, ttl time.Duration, now func() time.Time, log zerolog.Logger) *server {
	return &server{
		API: api.API{
			DB: d, Guard: auth.NewGuard(d, now), Feed: events.NewFeed(d), Observer: api.NewObserver(log),
			Parse: parseFields,
		},
		replays: &replays{d, ttl},
	}
}

// route is a path, who may call it, and its handlers by method.
type route struct {
	path    string
	role    auth.Role
	methods methods
}

type (
	methods = map[string]handler
	handler = web.Handler
)

func (s *server) routes() []route {
	const client, operator, anyone = auth.Client, auth.Operator, auth.Nobody
	keyed, keyedIf, orders, withdrawals := s.replays.keyed, s.replays.keyedIf, orders(), withdrawals()
	return []route{
		{"/orders", client, methods{"POST": keyed(placeOrder), "GET": s.List(orders)}},
		{"/orders/{id}", client, methods{"GET": s.Get(orders)}},
		{"/orders/{id}/cancel", client, methods{"POST": keyed(cancelOrder)}},
		{"/withdrawals", client, methods{"POST": keyed(requestWithdrawal), "GET": s.List(withdrawals)}},
		{"/withdrawals/{id}", client, methods{"GET": s.Get(withdrawals)}},
		{"/events", client, methods{"GET": s.Events}},
		{"/replays", client, methods{"GET": s.Key}},

		{"/admin/orders", operator, methods{"GET": s.List(orders)}},
		{"/admin/orders/{id}", operator, methods{"GET": s.Get(orders)}},
		{"/admin/orders/{id}/events", operator, methods{"GET": s.History(orders)}},
		{"/admin/orders/{id}/status", operator, methods{"PUT": keyedIf("from", setStatus(orders))}},
		{"/admin/withdrawals", operator, methods{"GET": s.List(withdrawals)}},
		{"/admin/withdrawals/{id}", operator, methods{"GET": s.Get(withdrawals)}},
		{"/admin/withdrawals/{id}/events", operator, methods{"GET": s.History(withdrawals)}},
		{"/admin/withdrawals/{id}/status", operator, methods{"PUT": keyedIf("from", setStatus(withdrawals))}},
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
		err := problem.Recover(func() error {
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
