// Package events is the record of every change, and the feed through which it is read.
package events

import (
	"iter"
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

// Add puts an event in the feed if tx commits.
func Add(tx db.Tx, eventType string, clientID int64, objectID string, data db.JSON) error {
	return tx.Exec(`INSERT INTO events (type, client_id, object_id, created_at, clock_offset, data) VALUES ($1, $2, $3, $4, $5, $6)`,
		eventType, clientID, objectID, tx.Now().Wall, tx.Now().Offset(), data)
}

// selectEvents leaves out the markers of deleted events.
const selectEvents = `SELECT id, type, (SELECT name FROM clients WHERE id = e.client_id), object_id, created_at, data
	FROM events e WHERE type <> '' AND `

func scan(row db.Row) (e Event, err error) {
	err = row.Scan(&e.Seq, &e.Type, &e.Client, &e.ObjectID, &e.CreatedAt, &e.Data)
	// An object reaches each status once, so this is unique on every deployment.
	e.ID = e.ObjectID + "_" + strings.ReplaceAll(e.Type, ".", "_")
	e.Cursor = cursor{id: e.Seq, createdAt: e.CreatedAt}.String()
	return e, err
}

func collect(rows iter.Seq[db.Row], limit int) ([]Event, error) {
	var p db.Page[Event]
	for row := range rows {
		e, err := scan(row)
		if err != nil {
			return nil, err
		}
		if p.Add(e, len(e.Data)); p.Full(limit) {
			break
		}
	}
	return p.Data, nil
}

// Get returns the event at seq, or db.ErrNoRows.
func Get(r db.Reader, seq int64) (Event, error) { return scan(r.QueryRow(selectEvents+`id = $1`, seq)) }

// Of returns the events of an object that are still kept, oldest first.
func Of(r db.Reader, objectID string) ([]Event, error) {
	return collect(r.Query(selectEvents+`object_id = $1 ORDER BY id + 0`, objectID), db.MaxLimit)
}

// NewestDeleted is the highest id of the events that were deleted, or 0.
func NewestDeleted(r db.Reader, clientID int64) (id int64, err error) {
	// "+ 0" keeps a planner from walking an index of all events to find the markers.
	err = r.QueryRow(`SELECT coalesce(max(id + 0), 0) FROM events WHERE object_id = '' AND `+visible, clientID).Scan(&id)
	return id, err
}

// HighestObject is the highest object id among the deleted events, and the kept
// ones up to an id. An object with a higher id has none of those.
func HighestObject(r db.Reader, upTo int64) (string, error) {
	var deleted, kept string
	err := r.QueryRow(`SELECT
		coalesce((SELECT data FROM events WHERE object_id = '' ORDER BY id + 0 DESC LIMIT 1), ''),
		CASE WHEN CAST($1 AS bigint) = 0 THEN ''
		ELSE coalesce((SELECT object_id FROM events WHERE id + 0 <= $1 ORDER BY object_id DESC LIMIT 1), '') END`, upTo).Scan(&deleted, &kept)
	return max(deleted, kept), err
}

// visible is true of a row that the client $1, or Everyone, may see.
const visible = `CAST($1 AS bigint) IN (-1, client_id + 0)`

// walk is the condition and the order with which to go through the events of the
// client $1, or of Everyone, by an index. Said with an equality, it would let
// PostgreSQL read all events to find those of a quiet client.
func walk(clientID int64, direction string) (where, orderBy string) {
	if clientID == Everyone {
		return `CAST($1 AS bigint) = -1`, ` ORDER BY id ` + direction
	}
	return `client_id IN ($1, $1)`, ` ORDER BY client_id ` + direction + `, id ` + direction
}
