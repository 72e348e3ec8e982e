// Package events is the record of every change, and the feed through which it is read.
package events

import (
	"errors"
	"strings"

	"orderd/internal/db"
)

// Everyone stands for the client where an operator looks.
const Everyone = -1

// Event is a change, as the feed shows it.
type Event struct {
	ID        string  `json:"id"`
	Cursor    string  `json:"cursor"`
	Type      string  `json:"type"`
	Client    string  `json:"client_id"`
	CreatedAt db.Time `json:"created_at"`
	Data      db.JSON `json:"data"`

	Seq      int64  `json:"-"` // its place in this database's feed
	ObjectID string `json:"-"`
}

// ID names an event. An object reaches each status once, so this is unique on
// every deployment.
func ID(objectID, eventType string) string {
	return objectID + "_" + strings.ReplaceAll(eventType, ".", "_")
}

// Add puts an event in the feed if tx commits. The view last_event then has its id.
func Add(tx db.Tx, eventType string, clientID int64, objectID string, data db.JSON) error {
	tx.Notify()
	return tx.Exec(`INSERT INTO events (id, type, client_id, object_id, created_at, clock_offset, data)
		VALUES ((SELECT id FROM next_event), $1, $2, $3, $4, $5, $6)`,
		eventType, clientID, objectID, tx.Now().Wall, tx.Now().Offset(), data)
}

const selectEvents = `SELECT id, type, (SELECT name FROM clients WHERE id = e.client_id), object_id, created_at, data FROM events e WHERE `

func scan(row db.Row) (e Event, err error) {
	err = row.Scan(&e.Seq, &e.Type, &e.Client, &e.ObjectID, &e.CreatedAt, &e.Data)
	e.ID, e.Cursor = ID(e.ObjectID, e.Type), cursor{id: e.Seq, createdAt: e.CreatedAt}.String()
	return e, err
}

// Get returns the event at seq, or db.ErrNoRows.
func Get(r db.Reader, seq int64) (Event, error) { return scan(r.QueryRow(selectEvents+`id = $1`, seq)) }

// NewestDeleted is the highest id of a client's deleted events, or 0.
func NewestDeleted(r db.Reader, clientID int64) (int64, error) {
	c, err := lastDeleted(r, clientID)
	return c.id, err
}

func lastDeleted(r db.Reader, clientID int64) (c cursor, err error) {
	if clientID == Everyone {
		err = r.QueryRow(`SELECT deleted_event, deleted_event_time FROM clients ORDER BY deleted_event DESC LIMIT 1`).Scan(&c.id, &c.createdAt)
	} else {
		err = r.QueryRow(`SELECT deleted_event, deleted_event_time FROM clients WHERE id = $1`, clientID).Scan(&c.id, &c.createdAt)
	}
	if errors.Is(err, db.ErrNoRows) {
		return c, nil
	}
	return c, err
}

// feedOf is the condition and the order with which to go through the events of
// the client $1, or of Everyone. It is the one place here that steers a planner:
// given "client_id = $1", PostgreSQL may walk all events to find a quiet client's.
func feedOf(clientID int64, direction string) (where, orderBy string) {
	if clientID == Everyone {
		return `CAST($1 AS bigint) = -1`, ` ORDER BY id ` + direction
	}
	return `client_id IN ($1, $1)`, ` ORDER BY client_id ` + direction + `, id ` + direction
}

// newest is the place of the newest event that is kept, or the zero cursor.
func newest(r db.Reader, clientID int64) (c cursor, _ error) {
	where, orderBy := feedOf(clientID, "DESC")
	err := r.QueryRow(`SELECT id, created_at FROM events WHERE `+where+orderBy+` LIMIT 1`, clientID).Scan(&c.id, &c.createdAt)
	if errors.Is(err, db.ErrNoRows) {
		return c, nil
	}
	return c, err
}
