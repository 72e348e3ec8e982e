package api

import (
	"errors"

	"orderd/internal/api/export"
	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/db/paging"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/office"
	"orderd/internal/resource"
	"orderd/internal/web"
)

const nobody = 0 // is no client's id

// List shows a page of objects, or exports them all.
func (a *API) List(kind resource.Kind) web.Handler {
	return func(c *web.Call) error {
		q := c.Query()
		switch q.Given("format", fields.OneOf("json", "csv", "xlsx")) {
		case "csv":
			return a.export(c, q, kind, export.CSV())
		case "xlsx":
			return a.export(c, q, kind, export.XLSX())
		default:
			return a.page(c, q, kind)
		}
	}
}

func (a *API) page(c *web.Call, q *fields.Query, kind resource.Kind) error {
	cursor := q.Text("cursor", resource.ParseCursor)
	limit := q.Int("limit", paging.DefaultLimit, 1, paging.MaxLimit)
	list, err := a.filteredList(c, q, kind)
	if err != nil {
		return err
	}
	return c.Reply(list.Page(cursor, limit))
}

// filteredList reads the filters, which must be the last of the query to be read.
func (a *API) filteredList(c *web.Call, q *fields.Query, kind resource.Kind) (resource.List, error) {
	sharing, err := office.IsBoxOrOffice(a.DB)
	if err != nil {
		return resource.List{}, err
	}
	var filter resource.Filter
	filter.Status = readStatus(q, kind, sharing)
	filter.Period = readPeriod(q)
	var client string
	if viewer(c) == events.Everyone {
		client = readClient(q, sharing)
	}
	if kind.Reference != "" {
		filter.Reference = q.Given(kind.Reference, resource.ParseReference)
	}
	if err := q.Err(); err != nil {
		return resource.List{}, err
	}

	owner, err := a.owner(c, client)
	if err != nil {
		return resource.List{}, err
	}
	filter.Owner = owner
	return kind.List(a.DB, viewer(c), filter)
}

func readPeriod(q *fields.Query) resource.Period {
	always := resource.Always()
	return resource.Period{Since: q.Time("since", always.Since), Until: q.Time("until", always.Until)}
}

// readStatus accepts "duplicate" only on a box or an office, since no other server has any.
func readStatus(q *fields.Query, kind resource.Kind, sharing bool) string {
	statuses := kind.Lifecycle.Reachable()
	if sharing {
		statuses = kind.Lifecycle.Statuses()
	}
	return q.Given("status", fields.OneOf(statuses...))
}

// readClient likewise accepts a name such as north:alice only there.
func readClient(q *fields.Query, sharing bool) string {
	check := auth.CheckName
	if sharing {
		check = auth.CheckFullName
	}
	return q.Given("client", func(name string) (string, error) { return name, check(name) })
}

// owner is whose objects a call asks for: those of the client that an operator has
// named, or else all that the caller may see. An unknown client has none.
func (a *API) owner(c *web.Call, client string) (int64, error) {
	if client == "" {
		return viewer(c), nil
	}
	who, err := auth.Find(a.DB, client)
	if errors.Is(err, db.ErrNoRows) {
		return nobody, nil
	}
	return who.ID, err
}
