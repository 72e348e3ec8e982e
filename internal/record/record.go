// Package record does what orders and withdrawals have in common: ids, reads,
// lists and changes of status.
package record

import (
	"cmp"
	"errors"
	"slices"

	"github.com/go-json-experiment/json"
	"github.com/google/uuid"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/page"
	"orderd/internal/problem"
)

// Head is the part that every object has.
type Head struct {
	ID        string  `json:"id"`
	ClientID  int64   `json:"-"`
	Status    string  `json:"status"`
	CreatedAt db.Time `json:"created_at"`
	UpdatedAt db.Time `json:"updated_at"`
}

// NewHead starts a client's new object.
func NewHead(tx db.Tx, clientID int64) Head {
	return Head{uuid.Must(uuid.NewV7()).String(), clientID, "new", tx.Now(), tx.Now()}
}

func (h *Head) head() *Head { return h }

// Object is a pointer to a struct that embeds Head.
type Object interface{ head() *Head }

// Publish adds an event to the feed, and returns the object as it shows there.
func Publish(tx db.Tx, eventType string, o Object) (db.JSON, error) {
	data, err := render(o)
	if err != nil {
		return "", err
	}
	return data, events.Add(tx, eventType, o.head().ClientID, data)
}

func render(o Object) (db.JSON, error) {
	data, err := json.Marshal(o)
	return db.JSON(append(data, '\n')), err
}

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

// Kind describes a kind of object. Table and Columns go into SQL as they are.
type Kind struct {
	Name      string
	Table     string
	Columns   string                 // those beside Head's
	New       func() (Object, []any) // an empty object, and where Columns go in it
	Lifecycle Lifecycle
}

// AnyClient stands for the client where an operator acts.
const AnyClient = -1

// Get returns a client's object as it is now.
func (k Kind) Get(r db.Reader, clientID int64, id string) (db.JSON, error) {
	o, err := k.load(r, clientID, id)
	if err != nil {
		return "", err
	}
	return render(o)
}

// List returns a client's objects, newest first, from below the cursor.
func (k Kind) List(r db.Reader, clientID int64, cursor string, limit int) (page.Page[db.JSON], error) {
	var (
		p         page.Page[db.JSON]
		last      string
		renderErr error
	)
	o, dest := k.blank()
	// One row more than the limit shows whether the list goes on.
	rows := r.Query(k.selectFrom()+` WHERE client_id = $1 AND id < $2 ORDER BY id DESC LIMIT $3`,
		clientID, cmp.Or(cursor, uuid.Max.String()), limit+1)
	err := rows(func() bool {
		if p.Full(limit) {
			p.Next = &last
			return false
		}
		var data db.JSON
		data, renderErr = render(o)
		p.Add(data, len(data))
		last = o.head().ID
		return renderErr == nil
	}, dest...)
	return p, errors.Join(err, renderErr)
}

// ParseCursor accepts a cursor that List could have given, or none.
func ParseCursor(cursor string) (string, error) {
	if cursor != "" && !validID(cursor) {
		return "", errors.New("must be the next of an earlier page")
	}
	return cursor, nil
}

// Move takes a client's object to a status, unless it is there already.
func (k Kind) Move(tx db.Tx, clientID int64, id, status string) (_ db.JSON, moved bool, _ error) {
	if validID(id) {
		tx.Lock(id)
	}
	o, err := k.load(tx, clientID, id)
	if err != nil {
		return "", false, err
	}
	h := o.head()
	if h.Status == status {
		data, err := render(o)
		return data, false, err
	}
	if !slices.Contains(k.Lifecycle, Step{h.Status, status}) {
		return "", false, problem.New(problem.InvalidTransition, "The %s is %s and cannot become %s", k.Name, h.Status, status)
	}
	h.Status, h.UpdatedAt = status, max(tx.Now(), h.UpdatedAt)
	if err := tx.Exec(`UPDATE `+k.Table+` SET status = $1, updated_at = $2 WHERE id = $3`, h.Status, h.UpdatedAt, id); err != nil {
		return "", false, err
	}
	data, err := Publish(tx, k.Name+"."+status, o)
	return data, true, err
}

// load makes no difference between another client's object and none.
func (k Kind) load(r db.Reader, clientID int64, id string) (Object, error) {
	o, dest := k.blank()
	err := db.ErrNoRows
	if validID(id) {
		err = r.Query(k.selectFrom()+` WHERE id = $1`, id).Scan(dest...)
	}
	if errors.Is(err, db.ErrNoRows) || err == nil && clientID != AnyClient && clientID != o.head().ClientID {
		return nil, problem.New(problem.NotFound, "There is no such %s", k.Name)
	}
	return o, err
}

func (k Kind) selectFrom() string {
	return `SELECT id, client_id, status, created_at, updated_at, ` + k.Columns + ` FROM ` + k.Table
}

// blank returns an empty object, and where a row of selectFrom goes in it.
func (k Kind) blank() (Object, []any) {
	o, dest := k.New()
	h := o.head()
	return o, append([]any{&h.ID, &h.ClientID, &h.Status, &h.CreatedAt, &h.UpdatedAt}, dest...)
}

// validID keeps from the database text that it may not be able to hold.
func validID(id string) bool {
	parsed, err := uuid.Parse(id)
	return err == nil && parsed.String() == id
}
