package resource

import (
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/go-json-experiment/json"

	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/problem"
)

const maxReasonLength = 500 // characters

// Transition is a change of status that is allowed.
type Transition struct{ From, To string }

// Lifecycle is the state machine of a kind of object. Its first transition must be
// from "new".
type Lifecycle []Transition

// Duplicate is a final status that no transition leads to. Only an office gives it,
// to an object that a box has taken a second time.
const Duplicate = "duplicate"

// Statuses lists every status, starting with that of a new object.
func (l Lifecycle) Statuses() []string { return append(l.Reachable(), Duplicate) }

// Has says whether a transition leads from or to status.
func (l Lifecycle) Has(status string) bool { return slices.Contains(l.Reachable(), status) }

// Reachable lists "new" and every status that a transition leads to.
func (l Lifecycle) Reachable() []string {
	all := []string{l[0].From}
	for _, t := range l {
		if !slices.Contains(all, t.To) {
			all = append(all, t.To)
		}
	}
	return all
}

// Finished says whether status is one of this lifecycle's, and no transition leaves it.
func (l Lifecycle) Finished(status string) bool {
	for _, t := range l {
		if t.From == status {
			return false
		}
	}
	return slices.Contains(l.Statuses(), status)
}

// Change is a request to change an object's status.
type Change struct {
	To        string
	From      string  // if set, the status that the object must have now
	Reason    db.JSON // a JSON string, because PostgreSQL's text cannot hold \u0000
	AllowSame bool    // succeed, and change nothing, if the status is To already
}

// ParseChange validates the body of an operator's change.
func (k Kind) ParseChange(body *fields.Body) (Change, error) {
	parseStatus := fields.OneOf(k.Lifecycle.Reachable()...)
	c := Change{AllowSame: true}
	c.To = body.Text("status", parseStatus)
	if body.Has("from") {
		c.From = body.Text("from", parseStatus)
	}
	if body.Has("reason") {
		c.Reason = db.JSON(body.Text("reason", parseReason))
	}
	return c, body.Err()
}

// parseReason returns text as a JSON string. An empty reason counts as none.
func parseReason(text string) (string, error) {
	if text == "" {
		return "", nil
	}
	length := utf8.RuneCountInString(text)
	if length > maxReasonLength {
		return "", fmt.Errorf("may have at most %d characters, not %d", maxReasonLength, length)
	}
	quoted, err := json.Marshal(text)
	return string(quoted), err
}

// ChangeStatus changes an object's status and publishes the event. It returns the
// object as its client sees it.
func (k Kind) ChangeStatus(tx db.Tx, viewer int64, id string, c Change) (db.JSON, error) {
	if !ValidID(id) {
		return "", k.NotFound()
	}
	// On PostgreSQL transactions overlap, so lock the object before reading it.
	if err := tx.Lock(id); err != nil {
		return "", err
	}
	o, err := k.Load(tx, viewer, id)
	if err != nil {
		return "", err
	}
	h := o.Header()
	h.ClientName = "" // the event goes to the client too

	if err := k.CheckChange(h.Status, c); err != nil {
		return "", err
	}
	if h.Status == c.To {
		return Render(o) // c.AllowSame: there is nothing to change or publish
	}

	h.Status = c.To
	h.Reason = c.Reason
	h.UpdatedAt = tx.Now().Wall
	updated, err := tx.ExecChanged(`UPDATE `+k.Table+` SET status = $1, reason = $2, updated_at = $3 WHERE id = $4`,
		h.Status, h.Reason, h.UpdatedAt, id)
	if err != nil {
		return "", err
	}
	if !updated {
		// Package retention, which deletes old objects without their lock, got there first.
		return "", k.NotFound()
	}
	return Publish(tx, k.Name+"."+c.To, o)
}

// CheckChange returns the refusal, if an object in the current status cannot take c.
func (k Kind) CheckChange(current string, c Change) error {
	var p *problem.Problem
	switch {
	case c.From != "" && c.From != current:
		p = problem.New(problem.InvalidTransition, "The %s is %s, not %s", k.Name, current, c.From)
	case c.To == current && c.AllowSame:
		return nil
	case c.To == current:
		p = problem.New(problem.InvalidTransition, "The %s is already %s", k.Name, current)
	case slices.Contains(k.Lifecycle, Transition{From: current, To: c.To}):
		return nil
	default:
		p = problem.New(problem.InvalidTransition, "The %s is %s and cannot become %s", k.Name, current, c.To)
	}
	p.CurrentStatus = current
	return p
}
