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
	"orderd/internal/host"
	"orderd/internal/office"
	"orderd/internal/problem"
	"orderd/internal/web"
)

type server struct {
	api.API     // the routes that take no key
	replays     *replayStore
	largeBodies *web.LargeBodies
}

func newServer(d db.DB, ttl time.Duration, now func() time.Time, log zerolog.Logger) *server {
	return &server{
		API: api.API{
			DB:       d,
			Guard:    auth.NewGuard(d, now),
			Feed:     events.NewFeed(d),
			Observer: api.NewObserver(log),
			Parse:    parseFields,
			Office:   office.New(d, kinds(), parseAndHash, log),
		},
		replays:     &replayStore{db: d, ttl: ttl},
		largeBodies: web.NewLargeBodies(),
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
	const (
		client   = auth.Client
		operator = auth.Operator
		box      = auth.Box
		anyone   = auth.Nobody
	)
	orders := orderKind()
	withdrawals := withdrawalKind()
	return []route{
		{"/orders", client, methods{"POST": s.keyed(placeOrder), "GET": s.List(orders)}},
		{"/orders/{id}", client, methods{"GET": s.Get(orders)}},
		{"/orders/{id}/cancel", client, methods{"POST": s.keyedNoBody(s.cancel)}},
		{"/withdrawals", client, methods{"POST": s.keyed(requestWithdrawal), "GET": s.List(withdrawals)}},
		{"/withdrawals/{id}", client, methods{"GET": s.Get(withdrawals)}},
		{"/events", client, methods{"GET": s.Events}},
		{"/replays", client, methods{"GET": s.Key}},

		{"/admin/orders", operator, methods{"GET": s.List(orders)}},
		{"/admin/orders/{id}", operator, methods{"GET": s.Get(orders)}},
		{"/admin/orders/{id}/events", operator, methods{"GET": s.History(orders)}},
		{"/admin/orders/{id}/status", operator, methods{"PUT": s.keyedIf("from", decide(orders))}},
		{"/admin/withdrawals", operator, methods{"GET": s.List(withdrawals)}},
		{"/admin/withdrawals/{id}", operator, methods{"GET": s.Get(withdrawals)}},
		{"/admin/withdrawals/{id}/events", operator, methods{"GET": s.History(withdrawals)}},
		{"/admin/withdrawals/{id}/status", operator, methods{"PUT": s.keyedIf("from", decide(withdrawals))}},
		{"/admin/totals", operator, methods{"GET": s.Totals(orders, withdrawals)}},
		{"/admin/market", operator, s.Gate(api.Market)},
		{"/admin/accounts/{client}", operator, s.Gate(s.Account)},
		{"/admin/instruments/{isin}", operator, s.Gate(api.Instrument)},
		{"/admin/closures", operator, methods{"GET": s.Closures}},
		{"/admin/events", operator, methods{"GET": s.Events}},
		{"/admin/destinations", operator, methods{"GET": s.Destinations}},
		{"/admin/boxes", operator, methods{"GET": s.Boxes}},
		{"/admin/office", operator, methods{"GET": s.OfficeLink}},
		{"/metrics", operator, methods{"GET": s.Metrics}},

		{"/sync", box, methods{"POST": s.Sync}},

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

// serve makes the handler through which every request for a route passes.
func (s *server) serve(r route) http.HandlerFunc {
	s.Observer.Expect(r.path, slices.Collect(maps.Keys(r.methods))...)
	return func(w http.ResponseWriter, req *http.Request) {
		c := web.NewCall(w, req, r.path)
		defer s.Observer.Record(c)
		err := host.Recover(func() error { return s.dispatch(c, r) })
		if err != nil {
			fail(c, err)
		}
	}
}

// dispatch authenticates a call, and runs the handler for its method.
func (s *server) dispatch(c *web.Call, r route) error {
	handle, err := c.Pick(r.methods)
	if err != nil {
		return err
	}
	c.Caller, err = s.Guard.Require(r.role, c.Request.Header.Get("Authorization"))
	if err != nil {
		return err
	}
	return handle(c)
}

// fail is the one place where an error becomes a response. A Problem is meant for
// the caller. Any other error's text goes only to the log.
func fail(c *web.Call, err error) {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		c.Fail(p, nil)
		return
	}
	var p *problem.Problem
	switch {
	case errors.Is(err, db.ErrFlood):
		c.Header().Set("Connection", "close") // other clients may be waiting for a connection
		p = problem.New(problem.Unavailable, "Too many of your requests are waiting; send the same request again, with fewer at once")
	case errors.Is(err, db.ErrDiskFull):
		p = problem.New(problem.Unavailable, "The server's disk is full, so nothing new is taken; send the same request again later")
	case errors.Is(err, db.ErrFilesGone):
		p = problem.New(problem.Unavailable, "The database file or its WAL was moved or deleted, so nothing is written until orderd is restarted")
	case errors.Is(err, db.ErrReadOnly):
		p = problem.New(problem.Unavailable, "The database has default_transaction_read_only on, so nothing new is taken; send the same request again later")
	case errors.Is(err, db.ErrUnavailable):
		p = problem.New(problem.Unavailable, "The database is busy or out of reach; send the same request again")
	default:
		p = problem.New(problem.Internal, "Something went wrong in the server; send the same request again")
	}
	c.Fail(p, err)
}
