// Package resource does what orders and withdrawals have in common: reads, lists
// and changes of status. An order or a withdrawal is called an object.
//
// Several functions take a viewer. That is the id of a client, who sees only its
// own objects, or events.Everyone for an operator, who sees all.
package resource

import (
	"errors"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/google/uuid"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/gate"
	"orderd/internal/problem"
)

// Kind describes a kind of object. Its table needs the columns of Head, and seq,
// metadata, amount and currency; withdrawals in schema.sql is the model, with its
// indexes. Table, Columns and Reference go into SQL as they are.
type Kind struct {
	Name      string // as in messages and event types: "order"
	Table     string
	Columns   string // the columns other than Head's, separated by ", "
	Reference string // the column with the client's own id for an object, if there is one
	Lifecycle Lifecycle

	// New returns an empty object, and pointers to its fields in the order of Columns.
	New func() (Object, []any)

	// Parse validates the body of a request to create an object.
	Parse func(*fields.Body) (Object, error)
}

// Object is a pointer to a struct that embeds Head.
type Object interface {
	// Header gives access to the embedded Head.
	Header() *Head

	// Gates must all be open for the named client to create the object.
	Gates(client string) []gate.Gate
}

// Head is the part that every object has.
type Head struct {
	Seq        int64   `json:"-"` // the order of arrival; set when the object is read
	ID         string  `json:"id"`
	ClientID   int64   `json:"-"`
	ClientName string  `json:"client_id,omitzero"` // the API knows a client by name, and shows it only to operators
	Status     string  `json:"status"`
	Reason     db.JSON `json:"reason,omitzero"`
	CreatedAt  db.Time `json:"created_at"`
	UpdatedAt  db.Time `json:"updated_at"`

	// Only an object that a box shares with its office has these: see package office.
	TakenAt           *db.Time `json:"taken_at,omitzero"` // by the box's clock, which may read 0; nil except at an office
	DuplicateOf       string   `json:"duplicate_of,omitzero"`
	CancelRequestedAt db.Time  `json:"cancel_requested_at,omitzero"`
	DecidedByOffice   bool     `json:"decided_by_office,omitzero"` // shown to a box's operators
}

// NewHead gives a client's new object its id, its times and the status "new".
func NewHead(tx db.Tx, clientID int64) Head {
	now := tx.Now().Wall
	return Head{ID: tx.NewID(), ClientID: clientID, Status: "new", CreatedAt: now, UpdatedAt: now}
}

// Header implements Object.
func (h *Head) Header() *Head { return h }

// Publish adds an event about o to the feed, and returns o as JSON.
func Publish(tx db.Tx, eventType string, o Object) (db.JSON, error) {
	data, err := Render(o)
	if err != nil {
		return "", err
	}
	head := o.Header()
	if err := events.Add(tx, eventType, head.ClientID, head.ID, data); err != nil {
		return "", err
	}
	return data, nil
}

// Render returns an object as the body of a response.
func Render(o Object) (db.JSON, error) {
	data, err := json.Marshal(o)
	if err != nil {
		return "", err
	}
	return db.JSON(append(data, '\n')), nil
}

// Get returns an object as JSON.
func (k Kind) Get(r db.Reader, viewer int64, id string) (db.JSON, error) {
	o, err := k.Load(r, viewer, id)
	if err != nil {
		return "", err
	}
	return Render(o)
}

// Load reads an object. Another client's object is "not found", like one that
// does not exist.
func (k Kind) Load(r db.Reader, viewer int64, id string) (Object, error) {
	if !ValidID(id) {
		return nil, k.NotFound()
	}
	row := r.QueryRow(k.selectFrom()+` WHERE id = $1`, id)
	o, err := k.scan(row, viewer)
	if errors.Is(err, db.ErrNoRows) {
		return nil, k.NotFound()
	}
	if err != nil {
		return nil, err
	}
	if viewer != events.Everyone && viewer != o.Header().ClientID {
		return nil, k.NotFound()
	}
	return o, nil
}

// NotFound is the refusal of an id that names no object of this kind.
func (k Kind) NotFound() error {
	return problem.New(problem.NotFound, "There is no such %s", k.Name)
}

// selectFrom starts a query whose rows scan can read. An object that is not in
// shared_objects gets a box_id of -1, like one that is no longer shared.
func (k Kind) selectFrom() string {
	return `SELECT seq, id, client_id, (SELECT name FROM clients WHERE clients.id = o.client_id),
		status, reason, created_at, updated_at,
		coalesce(box_id, -1), coalesce(taken_at, 0), coalesce(duplicate_of, ''), coalesce(cancel_requested_at, 0), ` +
		k.SharedColumns() + ` FROM ` + k.Table + ` AS o LEFT JOIN shared_objects ON object_id = o.id`
}

// SharedColumns is Columns for a query that joins shared_objects. It prefers the
// reference in that table: an object with the status Duplicate has none in its own,
// where references are unique.
func (k Kind) SharedColumns() string {
	if k.Reference == "" {
		return k.Columns
	}
	return strings.Replace(k.Columns, k.Reference, `coalesce(reference, `+k.Reference+`)`, 1)
}

func (k Kind) scan(row db.Row, viewer int64) (Object, error) {
	o, ownFields := k.New()
	h := o.Header()
	var boxID int64
	var takenAt db.Time
	headFields := []any{
		&h.Seq, &h.ID, &h.ClientID, &h.ClientName, &h.Status, &h.Reason, &h.CreatedAt, &h.UpdatedAt,
		&boxID, &takenAt, &h.DuplicateOf, &h.CancelRequestedAt,
	}
	if err := row.Scan(append(headFields, ownFields...)...); err != nil {
		return nil, err
	}
	fromABox := boxID > 0   // this server is the object's office
	onThisBox := boxID == 0 // this server is a box, and shares the object
	if fromABox {
		h.TakenAt = &takenAt
	}
	if viewer == events.Everyone {
		h.DecidedByOffice = onThisBox
	} else {
		h.ClientName = ""
	}
	return o, nil
}

// ValidID accepts a UUID in lower case. Other text names no object, and PostgreSQL
// would fail on some of it, such as a NUL.
func ValidID(id string) bool {
	parsed, err := uuid.Parse(id)
	return err == nil && parsed.String() == id
}
