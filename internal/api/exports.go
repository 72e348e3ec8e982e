package api

import (
	"iter"
	"strings"

	"orderd/internal/api/export"
	"orderd/internal/db"
	"orderd/internal/db/paging"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/office"
	"orderd/internal/resource"
	"orderd/internal/web"
)

// export sends a whole list as a file.
func (a *API) export(c *web.Call, q *fields.Query, kind resource.Kind, format export.Format) error {
	list, err := a.filteredList(c, q, kind)
	if err != nil {
		return err
	}
	columns := exportColumns(kind, viewer(c))
	sharing, err := office.IsBoxOrOffice(a.DB)
	if err != nil {
		return err
	}
	if sharing {
		columns = append(columns, sharedColumns(kind)...)
	}
	table := export.Table{Name: kind.Table, Columns: columns, Pages: a.pages(c, list)}
	return c.Download(kind.Table+"."+format.Extension, format.ContentType, format.BrokenOff, format.Encode(table))
}

// exportColumns are the members that an object can have for the viewer.
func exportColumns(kind resource.Kind, viewer int64) []string {
	columns := []string{"id"}
	if viewer == events.Everyone {
		columns = append(columns, "client_id")
	}
	columns = append(columns, "status", "reason", "created_at", "updated_at")
	return append(columns, strings.Split(kind.Columns, ", ")...)
}

// sharedColumns are the members that objects have only on a box or an office.
func sharedColumns(kind resource.Kind) []string {
	if kind.Lifecycle.Has("cancelled") {
		return []string{"taken_at", "duplicate_of", "cancel_requested_at"}
	}
	return []string{"taken_at", "duplicate_of"}
}

// pages yields a list to its end. Nothing of the database is held between two
// pages, so a slow download holds up nothing.
func (a *API) pages(c *web.Call, list resource.List) iter.Seq2[[]db.JSON, error] {
	return func(yield func([]db.JSON, error) bool) {
		cursor := ""
		for {
			page, err := list.Page(cursor, paging.MaxLimit)
			if err != nil {
				yield(nil, err)
				return
			}
			// The token may have been revoked since the download began.
			if _, err := a.Guard.Require(c.Caller.Role, c.Request.Header.Get("Authorization")); err != nil {
				yield(nil, err)
				return
			}
			if !yield(page.Data, nil) || page.Next == nil {
				return
			}
			cursor = *page.Next
		}
	}
}
