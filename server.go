package main

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/gorilla/mux"
	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/db/sqlite"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/isin"
	"orderd/internal/keys"
	"orderd/internal/observe"
	"orderd/internal/openapi"
	"orderd/internal/page"
	"orderd/internal/problem"
	"orderd/internal/record"
	"orderd/internal/state"
	"orderd/internal/tokens"
	"orderd/internal/web"
)

type server struct {
	db       db.DB
	replays  *replays
	guard    *tokens.Guard
	feed     *events.Feed
	observer *observe.Observer
}

func newServer(d db.DB, ttl time.Duration, now func() time.Time, log zerolog.Logger) *server {
	return &server{
		db:       d,
		replays:  &replays{db: d, ttl: ttl, now: now},
		guard:    tokens.NewGuard(d, now),
		feed:     events.NewFeed(d),
		observer: observe.New(log),
	}
}

func sqliteOptions(now func() time.Time, seed func(db.Tx) error) sqlite.Options {
	return sqlite.Options{Migrations: []string{schema}, Now: now, Seed: seed}
}

// route is a path, who may call it, and its handlers by method.
type route struct {
	path    string
	role    tokens.Role
	methods methods
}

type (
	methods = map[string]handler
	handler = func(*web.Call) error
)

func (s *server) routes() []route {
	const client, operator, anyone = tokens.Client, tokens.Operator, tokens.Nobody
	return []route{
		{"/orders", client, methods{"POST": s.keyed(placeOrder), "GET": s.list(orders())}},
		{"/orders/{id}", client, methods{"GET": s.get(orders())}},
		{"/orders/{id}/cancel", client, methods{"POST": s.keyed(cancelOrder)}},
		{"/withdrawals", client, methods{"POST": s.keyed(requestWithdrawal), "GET": s.list(withdrawals())}},
		{"/withdrawals/{id}", client, methods{"GET": s.get(withdrawals())}},
		{"/replays", client, methods{"GET": s.showKey}},

		{"/admin/market", operator, s.gate(market)},
		{"/admin/accounts/{client}", operator, s.gate(s.account)},
		{"/admin/instruments/{isin}", operator, s.gate(instrument)},
		{"/admin/orders/{id}/status", operator, methods{"PUT": s.setStatus(orders())}},
		{"/admin/withdrawals/{id}/status", operator, methods{"PUT": s.setStatus(withdrawals())}},
		{"/admin/events", operator, methods{"GET": s.readFeed}},
		{"/metrics", operator, methods{"GET": s.metrics}},

		{"/healthz", anyone, methods{"GET": s.health}},
		{"/openapi.json", anyone, methods{"GET": describe}},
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
	return func(w http.ResponseWriter, req *http.Request) {
		c := web.NewCall(w, req, r.path)
		defer s.observer.Record(c)
		err := web.Recover(func() error {
			handle, err := c.Pick(r.methods)
			if err != nil {
				return err
			}
			if c.Caller, err = s.guard.Require(r.role, req.Header.Get("Authorization")); err != nil {
				return err
			}
			return handle(c)
		})
		switch p, refused := errors.AsType[*problem.Problem](err); {
		case err == nil:
		case refused:
			c.Fail(p, nil)
		case errors.Is(err, db.ErrUnavailable):
			c.Fail(problem.New(problem.Unavailable, "The database is busy or out of reach; send the same request again"), err)
		default:
			c.Fail(problem.New(problem.Internal, "Something went wrong in the server; send the same request again"), err)
		}
	}
}

// request is what a keyed endpoint is given. It has no key.
type request struct {
	client tokens.Identity
	id     string // {id} in the path
	body   *fields.Body
}

// keyed makes an idempotent endpoint of a function that writes.
func (s *server) keyed(write func(db.Tx, request) (response, error)) handler {
	return func(c *web.Call) error {
		if err := c.NoQuery(); err != nil {
			return err
		}
		key, err := keys.Parse(c.Request.Header.Values("Idempotency-Key")...)
		if err != nil {
			return err
		}
		p, err := readPayload(c)
		if err != nil {
			return err
		}
		a := attempt{c.Caller.ID, key, c.Request.Method, c.Request.URL.Path, p.hash}
		held, replayed, err := s.replays.answer(a, func(tx db.Tx) (response, error) {
			return write(tx, request{c.Caller, c.Var("id"), fields.NewBody(p.members, p.sent)})
		})
		if err != nil {
			return err
		}
		c.Outcome = web.Created
		if replayed {
			c.Outcome = web.Replayed
			c.Header().Set("Idempotent-Replayed", "true")
		}
		c.Header().Set("Idempotency-Expires", held.expiresAt.RFC3339())
		c.Header().Set("Location", held.location)
		return c.Send(held.status, web.JSON, string(held.body))
	}
}

func readPayload(c *web.Call) (payload, error) { return web.ReadJSON(c, fingerprint) }

// readFields reads the body of a request that has no key.
func readFields(c *web.Call) (*fields.Body, error) {
	if err := c.NoQuery(); err != nil {
		return nil, err
	}
	p, err := readPayload(c)
	if err != nil {
		return nil, err
	}
	return fields.NewBody(p.members, p.sent), nil
}

func (s *server) get(kind record.Kind) handler {
	return func(c *web.Call) error {
		if err := c.NoQuery(); err != nil {
			return err
		}
		return c.Reply(kind.Get(s.db, c.Caller.ID, c.Var("id")))
	}
}

func (s *server) list(kind record.Kind) handler {
	return func(c *web.Call) error {
		q := c.Query()
		cursor, limit := q.Text("cursor", record.ParseCursor), q.Int("limit", page.DefaultLimit, 1, page.MaxLimit)
		if err := q.Err(); err != nil {
			return err
		}
		return c.Reply(kind.List(s.db, c.Caller.ID, cursor, limit))
	}
}

func (s *server) showKey(c *web.Call) error {
	q := c.Query()
	key := q.Text("key", func(text string) (string, error) {
		if text == "" {
			return "", errors.New("is required")
		}
		return keys.Parse(text)
	})
	if err := q.Err(); err != nil {
		return err
	}
	held, found, err := s.replays.find(c.Caller.ID, key)
	if err == nil && !found {
		err = problem.New(problem.NotFound, "The key is unused, or its window is over")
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
	}{held.key, held.method, held.path, held.hash, held.status, held.body, held.createdAt, held.expiresAt}, err)
}

// gate serves GET and PUT for the gate that find takes from the path.
func (s *server) gate(find func(*web.Call) (state.Gate, error)) methods {
	return methods{
		"GET": func(c *web.Call) error {
			if err := c.NoQuery(); err != nil {
				return err
			}
			g, err := find(c)
			if err != nil {
				return err
			}
			open, err := g.IsOpen(s.db)
			return c.Reply(map[string]bool{g.Field: open}, err)
		},
		"PUT": func(c *web.Call) error {
			body, err := readFields(c)
			if err != nil {
				return err
			}
			g, err := find(c)
			if err != nil {
				return err
			}
			open := body.Bool(g.Field)
			if err := body.Err(); err != nil {
				return err
			}
			err = s.db.Write(func(tx db.Tx) error { return g.Set(tx, open) })
			return c.Reply(map[string]bool{g.Field: open}, err)
		},
	}
}

func market(*web.Call) (state.Gate, error) { return state.Market(), nil }

func (s *server) account(c *web.Call) (state.Gate, error) {
	who, err := tokens.Find(s.db, c.Var("client"))
	if errors.Is(err, db.ErrNoRows) || err == nil && who.Role != tokens.Client {
		err = problem.New(problem.NotFound, "There is no such client")
	}
	return state.Account(who.Name), err
}

func instrument(c *web.Call) (state.Gate, error) {
	code, err := fields.Upper(isin.Parse)(c.Var("isin"))
	if err != nil {
		err = problem.Invalid(problem.Field{Field: "isin", Detail: err.Error()})
	}
	return state.Instrument(code), err
}

func (s *server) setStatus(kind record.Kind) handler {
	return func(c *web.Call) error {
		body, err := readFields(c)
		if err != nil {
			return err
		}
		status := body.Text("status", fields.OneOf(kind.Lifecycle.Statuses()...))
		if err := body.Err(); err != nil {
			return err
		}
		var object db.JSON
		err = s.db.Write(func(tx db.Tx) (err error) {
			object, _, err = kind.Move(tx, record.AnyClient, c.Var("id"), status)
			return err
		})
		return c.Reply(object, err)
	}
}

func (s *server) readFeed(c *web.Call) error {
	q := c.Query()
	cursor, limit := q.Text("cursor", events.ParseCursor), q.Int("limit", page.DefaultLimit, 1, page.MaxLimit)
	wait := time.Duration(q.Int("wait", 0, 0, events.MaxWaitSeconds)) * time.Second
	if err := q.Err(); err != nil {
		return err
	}
	p, err := s.feed.Read(c.Request.Context(), cursor, limit, wait)
	if err == nil { // the token may have been revoked during the wait
		_, err = s.guard.Require(tokens.Operator, c.Request.Header.Get("Authorization"))
	}
	return c.Reply(p, err)
}

func (s *server) metrics(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	return c.Send(http.StatusOK, observe.MetricsType, s.observer.Metrics(s.db.Stats(), s.feed.Waiting()))
}

func (s *server) health(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	if err := s.db.Health(); err != nil {
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	}
	return c.Reply(map[string]string{"status": "ok"}, nil)
}

func describe(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	return c.Send(http.StatusOK, web.JSON, openapi.Document)
}
