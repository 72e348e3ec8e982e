package api

import (
	"context"
	"errors"

	"orderd/internal/office"
	"orderd/internal/problem"
	"orderd/internal/resource"
	"orderd/internal/web"
)

// Totals shows the counts and sums of the objects of a period.
func (a *API) Totals(kinds ...resource.Kind) web.Handler {
	return func(c *web.Call) error {
		sharing, err := office.IsBoxOrOffice(a.DB)
		if err != nil {
			return err
		}
		q := c.Query()
		period := readPeriod(q)
		client := readClient(q, sharing)
		if err := q.Err(); err != nil {
			return err
		}
		owner, err := a.owner(c, client)
		if err != nil {
			return err
		}

		var all []resource.Total
		for _, kind := range kinds {
			totals, err := kind.Totals(c.Request.Context(), a.DB, owner, period)
			if errors.Is(err, context.Canceled) {
				// The caller has left, or the server is stopping. Neither is a failure to alert on.
				c.Fail(problem.New(problem.Unavailable, "The totals were stopped before their end; send the same request again"), err)
				c.Outcome = web.Refused
				return nil
			}
			if err != nil {
				return err
			}
			all = append(all, totals...)
		}
		return c.Reply(map[string][]resource.Total{"data": all}, nil)
	}
}
