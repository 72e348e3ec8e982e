// Package api handles the routes that take no key: reads, the feeds, and what
// operators do.
package api

import (
	_ "embed"
	"errors"
	"fmt"
	"net/http"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/delivery"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/observe"
	"orderd/internal/office"
	"orderd/internal/web"
)

// API is what the handlers work with.
type API struct {
	DB       db.DB
	Guard    *auth.Guard
	Feed     *events.Feed
	Observer *Observer
	Parse    func([]byte) (*fields.Body, error) // reads a body as keyed requests do
	Office   *office.Office
	Box      *office.Box // nil on PostgreSQL, which cannot join an office
}

// Metrics shows Prometheus text.
func (a *API) Metrics(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	return c.Send(http.StatusOK, observe.ScrapeType, a.Observer.Metrics(a.DB.Stats(), a.Feed.Waiting()))
}

// Destinations shows what waits for each destination.
func (a *API) Destinations(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	return c.Reply(delivery.List(a.DB))
}

// Health says whether the database can be written.
func (a *API) Health(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	err := a.DB.Health()
	if errors.Is(err, db.ErrUnavailable) {
		return err
	}
	if err != nil { // whatever the cause, the answer is 503
		return fmt.Errorf("%w: %w", db.ErrUnavailable, err)
	}
	return c.Reply(map[string]string{"status": "ok"}, nil)
}

// Document describes the API in OpenAPI 3.0. Tests hold every response to it.
//
//go:embed openapi.json
var Document string

// Describe shows the OpenAPI document.
func Describe(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	return c.Send(http.StatusOK, web.JSON, Document)
}
