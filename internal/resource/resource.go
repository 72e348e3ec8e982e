// Package resource does what orders and withdrawals have in common: ids, reads,
// lists and changes of status.
package resource

import (
	"errors"

	"github.com/go-json-experiment/json"
	"github.com/google/uuid"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/problem"
)

// Head is the part that every object has.
type Head struct {
	ID        string  `json:"id"`
	ClientID  int64   `json:"-"`
	Client    string  `json:"client_id,omitzero"` // its name, which only operators' reads show
	Status    string  `json:"status"`
	Reason    db.JSON `json:"reason,omitzero"`
	CreatedAt db.Time `json:"created_at"`
	UpdatedAt db.Time `json:"updated_at"`
}

// NewHead starts a client's new object.
func NewHead(tx db.Tx, clientID int64) Head {
	return Head{ID: tx.NewID(), ClientID: clientID, Status: "new", CreatedAt: tx.Now().Wall, UpdatedAt: tx.Now().Wall}
}

func (h *Head) head() *Head { return h }

// Object is a pointer to a struct that embeds Head.
type Object interface{ head() *Head }

// Publish adds an event to the feed, and returns the object as it shows there.
// The statement that stores the object comes next, and adds last_event to its event_ids.
func Publish(tx db.Tx, eventType string, o Object) (db.JSON, error) {
	data, err := render(o)
	if err != nil {
		return "", err
	}
	return data, events.Add(tx, eventType, o.head().ClientID, o.head().ID, data)
}

func render(o Object) (db.JSON, error) {
	data, err := json.Marshal(o)
	return db.JSON(append(data, '\n')), err
}

// Kind describes a kind of object. Table and the columns go into SQL as they are.
type Kind struct {
	Name      string
	Table     string
	Columns   string                 // those beside Head's
	Reference string                 // the one, if any, that holds the client's own id for it
	New       func() (Object, []any) // an empty object, and where Columns go in it
	Lifecycle Lifecycle
}

// Get returns an object as it is now. The viewer is a client, or events.Everyone.
func (k Kind) Get(r db.Reader, viewer int64, id string) (db.JSON, error) {
	o, err := k.load(r, viewer, id)
	if err != nil {
		return "", err
	}
	return render(o)
}

// load makes no difference between another client's object and none.
func (k Kind) load(r db.Reader, viewer int64, id string) (o Object, err error) {
	if err = db.ErrNoRows; validID(id) {
		o, err = k.scan(r.QueryRow(k.selectFrom()+` WHERE id = $1`, id), viewer)
	}
	if errors.Is(err, db.ErrNoRows) || err == nil && viewer != events.Everyone && viewer != o.head().ClientID {
		return nil, k.notFound()
	}
	return o, err
}

func (k Kind) notFound() error { return problem.New(problem.NotFound, "There is no such %s", k.Name) }

func (k Kind) selectFrom() string {
	return `SELECT id, client_id, (SELECT name FROM clients WHERE id = o.client_id), status, reason, created_at, updated_at, ` +
		k.Columns + ` FROM ` + k.Table + ` o`
}

// scan reads a row of selectFrom.
func (k Kind) scan(row db.Row, viewer int64) (Object, error) {
	o, dest := k.New()
	h := o.head()
	err := row.Scan(append([]any{&h.ID, &h.ClientID, &h.Client, &h.Status, &h.Reason, &h.CreatedAt, &h.UpdatedAt}, dest...)...)
	if viewer != events.Everyone {
		h.Client = ""
	}
	return o, err
}

// validID keeps from the database text that it may not be able to hold.
func validID(id string) bool {
	parsed, err := uuid.Parse(id)
	return err == nil && parsed.String() == id
}
