package api

import (
	"errors"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/db/paging"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/resource"
	"orderd/internal/web"
)

// brokenOff ends an export that has failed. A spreadsheet shows it, and its open
// quote makes a strict reader refuse the file.
const brokenOff = `"INCOMPLETE: this export broke off; ask for it again`

const nobody = 0 // is no client's id

// List shows a page of objects, or exports them all.
func (a *API) List(kind resource.Kind) web.Handler {
	return func(c *web.Call) error {
		q := c.Query()
		var client, cursor string
		var limit int
		export := q.Given("format", fields.OneOf("json", "csv")) == "csv"
		if !export {
			cursor, limit = q.Text("cursor", resource.ParseCursor), q.Int("limit", paging.DefaultLimit, 1, paging.MaxLimit)
		}
		f := resource.Filter{
			Owner:  viewer(c),
			Status: q.Given("status", fields.OneOf(kind.Lifecycle.Statuses()...)),
			Period: resource.Period{Since: q.Time("since", resource.Always().Since), Until: q.Time("until", resource.Always().Until)},
		}
		if f.Owner == events.Everyone {
			client = q.Given("client", func(name string) (string, error) { return name, auth.CheckName(name) })
		}
		if kind.Reference != "" {
			f.Reference = q.Given(kind.Reference, resource.ParseReference)
		}
		if err := q.Err(); err != nil {
			return err
		}
		if client != "" {
			who, err := auth.Find(a.DB, client)
			if f.Owner = who.ID; errors.Is(err, db.ErrNoRows) {
				f.Owner = nobody
			} else if err != nil {
				return err
			}
		}
		list, err := kind.List(a.DB, viewer(c), f)
		if err != nil {
			return err
		} else if export {
			return a.export(c, kind.Table+".csv", list)
		}
		return c.Reply(list.Page(cursor, limit))
	}
}

func (a *API) export(c *web.Call, name string, list resource.List) error {
	return c.Download(name, "text/csv; charset=utf-8", brokenOff, func(yield func([]byte, error) bool) {
		for part, err := range list.CSV() {
			if err == nil { // the token may have been revoked meanwhile
				_, err = a.Guard.Require(c.Caller.Role, c.Request.Header.Get("Authorization"))
			}
			if !yield(part, err) {
				return
			}
		}
	})
}
