package api

import (
	"time"

	"orderd/internal/auth"
	"orderd/internal/db/paging"
	"orderd/internal/events"
	"orderd/internal/resource"
	"orderd/internal/web"
)

// viewer says whose objects the caller sees.
func viewer(c *web.Call) int64 {
	if c.Caller.Role == auth.Operator {
		return events.Everyone
	}
	return c.Caller.ID
}

// Get shows one object.
func (a *API) Get(kind resource.Kind) web.Handler {
	return func(c *web.Call) error {
		if err := c.NoQuery(); err != nil {
			return err
		}
		return c.Reply(kind.Get(a.DB, viewer(c), c.ObjectID()))
	}
}

// History shows the events of one object.
func (a *API) History(kind resource.Kind) web.Handler {
	return func(c *web.Call) error {
		if err := c.NoQuery(); err != nil {
			return err
		}
		if _, err := kind.Get(a.DB, viewer(c), c.ObjectID()); err != nil {
			return err
		}
		all, err := events.History(a.DB, c.ObjectID())
		return c.Reply(map[string][]events.Event{"data": all}, err)
	}
}

// Events shows a page of the feed.
func (a *API) Events(c *web.Call) error {
	q := c.Query()
	r := events.Request{
		Caller: c.Caller.ID,
		Client: viewer(c),
		Cursor: q.Text("cursor", events.ParseCursor),
		Limit:  q.Int("limit", paging.DefaultLimit, 1, paging.MaxLimit),
		Wait:   time.Duration(q.Int("wait", 0, 0, events.MaxWaitSeconds)) * time.Second,
	}
	if err := q.Err(); err != nil {
		return err
	}
	page, err := a.Feed.Read(c.Request.Context(), r)
	if err != nil {
		return err
	}
	// The token may have been revoked during the wait.
	_, err = a.Guard.Require(c.Caller.Role, c.Request.Header.Get("Authorization"))
	return c.Reply(page, err)
}
