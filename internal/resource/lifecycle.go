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

// Step is a change of status that is allowed.
type Step struct{ From, To string }

// Lifecycle is all the steps of a kind of object.
type Lifecycle []Step

// Statuses lists every status, in the order of the steps.
func (l Lifecycle) Statuses() []string {
	all := []string{l[0].From}
	for _, step := range l {
		if !slices.Contains(all, step.To) {
			all = append(all, step.To)
		}
	}
	return all
}

// Finished says whether status is one from which an object cannot go on.
func (l Lifecycle) Finished(status string) bool {
	return slices.ContainsFunc(l, func(step Step) bool { return step.To == status }) &&
		!slices.ContainsFunc(l, func(step Step) bool { return step.From == status })
}

// Change is a step that somebody asks for.
type Change struct {
	To      string
	From    string  // the status that the object must have now, if that matters
	Reason  db.JSON // a string, kept as JSON because PostgreSQL's text cannot hold \u0000
	MayStay bool    // an object that is there already is no error
}

// ReadChange reads the body of an operator's change.
func (k Kind) ReadChange(body *fields.Body) (Change, error) {
	status := fields.OneOf(k.Lifecycle.Statuses()...)
	c := Change{To: body.Text("status", status), MayStay: true}
	if body.Has("from") {
		c.From = body.Text("from", status)
	}
	if body.Has("reason") {
		c.Reason = db.JSON(body.Text("reason", parseReason))
	}
	return c, body.Err()
}

func parseReason(text string) (string, error) {
	if n := utf8.RuneCountInString(text); n > maxReasonLength {
		return "", fmt.Errorf("may have at most %d characters, not %d", maxReasonLength, n)
	} else if n == 0 {
		return "", nil
	}
	quoted, err := json.Marshal(text)
	return string(quoted), err
}

// Move changes the status of an object that the viewer can see, and returns it as
// its client sees it.
func (k Kind) Move(tx db.Tx, viewer int64, id string, c Change) (db.JSON, error) {
	if validID(id) {
		if err := tx.Lock(id); err != nil {
			return "", err
		}
	}
	o, err := k.load(tx, viewer, id)
	if err != nil {
		return "", err
	}
	h := o.head()
	h.Client = ""
	refuse := func(format string, args ...any) (db.JSON, error) {
		p := problem.New(problem.InvalidTransition, format, args...)
		p.CurrentStatus = h.Status
		return "", p
	}
	switch {
	case c.From != "" && c.From != h.Status:
		return refuse("The %s is %s, not %s", k.Name, h.Status, c.From)
	case c.To == h.Status && c.MayStay:
		return render(o)
	case c.To == h.Status:
		return refuse("The %s is already %s", k.Name, h.Status)
	case !slices.Contains(k.Lifecycle, Step{h.Status, c.To}):
		return refuse("The %s is %s and cannot become %s", k.Name, h.Status, c.To)
	}
	h.Status, h.Reason, h.UpdatedAt = c.To, c.Reason, tx.Now().Wall
	body, err := Publish(tx, k.Name+"."+c.To, o)
	if err != nil {
		return "", err
	}
	// Retention takes no lock on the object, and may have deleted it just now.
	found, err := tx.ExecChanged(`UPDATE `+k.Table+` SET status = $1, reason = $2, updated_at = $3, clock_offset = $4,
		event_ids = event_ids || ' ' || (SELECT id FROM last_event) WHERE id = $5`, h.Status, h.Reason, h.UpdatedAt, tx.Now().Offset(), id)
	if err != nil {
		return "", err
	}
	if !found {
		return "", k.notFound()
	}
	return body, nil
}
