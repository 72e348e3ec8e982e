package api

import (
	"errors"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/db/paging"
	"orderd/internal/fields"
	"orderd/internal/gate"
	"orderd/internal/problem"
	"orderd/internal/web"
)

// Gate serves GET and PUT for the gate that find takes from the path.
func (a *API) Gate(find gateFinder) map[string]web.Handler {
	return map[string]web.Handler{
		"GET": func(c *web.Call) error { return a.getGate(c, find) },
		"PUT": func(c *web.Call) error { return a.putGate(c, find) },
	}
}

// gateFinder returns the gate that a request's path names.
type gateFinder func(*web.Call) (gate.Gate, error)

func (a *API) getGate(c *web.Call, find gateFinder) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	g, err := find(c)
	if err != nil {
		return err
	}
	open, err := g.IsOpen(a.DB)
	return c.Reply(map[string]bool{g.Field: open}, err)
}

func (a *API) putGate(c *web.Call, find gateFinder) error {
	body, err := web.ReadJSON(c, a.Parse)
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
	err = a.DB.Write(func(tx db.Tx) error { return g.Set(tx, open) })
	return c.Reply(map[string]bool{g.Field: open}, err)
}

// Closures shows a page of what is closed.
func (a *API) Closures(c *web.Call) error {
	q := c.Query()
	cursor := q.Text("cursor", gate.ParseCursor)
	limit := q.Int("limit", paging.MaxLimit, 1, paging.MaxLimit)
	if err := q.Err(); err != nil {
		return err
	}
	return c.Reply(gate.Closures(a.DB, cursor, limit))
}

// Market is the gate that needs no name.
func Market(*web.Call) (gate.Gate, error) { return gate.Market(), nil }

// Account is the gate of the path's {client}.
func (a *API) Account(c *web.Call) (gate.Gate, error) {
	who, err := auth.Find(a.DB, c.Var("client"))
	if err != nil && !errors.Is(err, db.ErrNoRows) {
		return gate.Gate{}, err
	}
	if who.Role != auth.Client {
		return gate.Gate{}, problem.New(problem.NotFound, "There is no such client")
	}
	return gate.Account(who.Name), nil
}

// Instrument is the gate of the path's {isin}.
func Instrument(c *web.Call) (gate.Gate, error) {
	code, err := fields.ISIN(c.Var("isin"))
	if err != nil {
		return gate.Gate{}, problem.Invalid(problem.Field{Field: "isin", Detail: err.Error()})
	}
	return gate.Instrument(code), nil
}
