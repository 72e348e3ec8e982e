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

// Add puts an event in the feed, and wakes the feed's readers, if tx commits.
func Add(tx db.Tx, eventType string, clientID int64, objectID string, data db.JSON) error {
	tx.Notify()
	now := tx.Now()
	return tx.Exec(`
		INSERT INTO events (type, client_id, object_id, created_at, clock_offset, data)
		VALUES ($1, $2, $3, $4, $5, $6)`,
		eventType, clientID, objectID, now.Wall, now.Offset(), data)
}

// selectEvents starts a query whose rows scan can read.
const selectEvents = `
	SELECT id, type, (SELECT name FROM clients WHERE clients.id = events.client_id), object_id, created_at, data
	FROM events`

func scan(row db.Row) (Event, error) {
	var e Event
	if err := row.Scan(&e.Seq, &e.Type, &e.Client, &e.ObjectID, &e.CreatedAt, &e.Data); err != nil {
		return Event{}, err
	}
	e.ID = ID(e.ObjectID, e.Type)
	e.Cursor = cursor{id: e.Seq, createdAt: e.CreatedAt}.String()
	return e, nil
}

// Get returns the event at seq, or db.ErrNoRows.
func Get(r db.Reader, seq int64) (Event, error) {
	return scan(r.QueryRow(selectEvents+` WHERE id = $1`, seq))
}

// History returns the events of an object that are still kept, oldest first.
func History(r db.Reader, objectID string) ([]Event, error) {
	// Sorting by an expression keeps PostgreSQL from walking all events in order of id.
	var all []Event
	for row := range r.Query(selectEvents+` WHERE object_id = $1 ORDER BY id + 0`, objectID) {
		e, err := scan(row)
		if err != nil {
			return nil, err
		}
		all = append(all, e)
	}
	return all, nil
}

// NewestDeleted is the highest id among the deleted events of a client, or of
// Everyone. It is 0 if none was deleted.
func NewestDeleted(r db.Reader, clientID int64) (int64, error) {
	c, err := newestDeleted(r, clientID)
	return c.id, err
}

// newestDeleted is the cursor of that event, or the zero cursor.
func newestDeleted(r db.Reader, clientID int64) (cursor, error) {
	const selectDeleted = `SELECT deleted_event, deleted_event_time FROM clients`
	if clientID == Everyone {
		return scanCursor(r.QueryRow(selectDeleted + ` ORDER BY deleted_event DESC LIMIT 1`))
	}
	return scanCursor(r.QueryRow(selectDeleted+` WHERE id = $1`, clientID))
}

// newestKept is the cursor of the newest event that is kept, or the zero cursor.
func newestKept(r db.Reader, clientID int64) (cursor, error) {
	where, orderBy := feedOf(clientID, "DESC")
	return scanCursor(r.QueryRow(`SELECT id, created_at FROM events`+where+orderBy+` LIMIT 1`, clientID))
}

func scanCursor(row db.Row) (cursor, error) {
	var c cursor
	err := row.Scan(&c.id, &c.createdAt)
	if errors.Is(err, db.ErrNoRows) {
		return cursor{}, nil
	}
	return c, err
}

// feedOf returns the clauses that select and sort one feed. The query's $1 must be
// the client, or Everyone.
func feedOf(clientID int64, direction string) (where, orderBy string) {
	if clientID == Everyone {
		// This is always true. It is there because a query must use every parameter.
		return ` WHERE CAST($1 AS bigint) = -1`, ` ORDER BY id ` + direction
	}
	// This spelling forces the index events_by_client. Given "client_id = $1",
	// PostgreSQL may walk all events to find a quiet client's.
	return ` WHERE client_id IN ($1, $1)`, ` ORDER BY client_id ` + direction + `, id ` + direction
}
