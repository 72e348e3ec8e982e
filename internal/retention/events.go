package retention

import (
	"math"
	"strings"

	"orderd/internal/db"
	"orderd/internal/delivery"
)

// event is what retention needs to know of a row of events.
type event struct {
	id          int64
	clientID    int64
	eventType   string
	objectID    string
	createdAt   db.Time // by the system clock
	steadyAt    db.Time // the same instant by the steady clock
	undelivered int     // how many destinations have passed it, and still wait for it
	inOutbox    int     // 1 if this is a box, and the office lacks something of the event's object
	lastStatus  string  // the status of its object if this is the object's last event, or else ""
}

// deleteEvents deletes old events that no destination waits for. The last event of
// a finished object takes the object with it.
func (p Policy) deleteEvents(tx db.Tx, after, limit int64) (batch, error) {
	if err := tx.Lock(delivery.Lock); err != nil {
		return batch{}, err
	}
	candidates, err := p.readPassedEvents(tx, after, limit)
	if err != nil {
		return batch{}, err
	}

	var b batch
	now := tx.Now().Steady
	lastDeleted := map[int64]event{} // by client
	for _, e := range candidates {
		if endsSweep(e.steadyAt, now, p.Retain) {
			b.caughtUp = true
			break
		}
		if !isOld(e.steadyAt, now, p.Retain) || e.undelivered > 0 || e.inOutbox > 0 {
			b.noteKept(e.id)
			continue
		}
		if err := p.deleteEvent(tx, e); err != nil {
			return batch{}, err
		}
		b.noteDeleted(e.id)
		lastDeleted[e.clientID] = e
	}

	// This is how a reader of the feed learns that it has missed an event.
	for _, e := range lastDeleted {
		err := tx.Exec(`UPDATE clients SET deleted_event = $2, deleted_event_time = $3 WHERE id = $1 AND deleted_event < $2`,
			e.clientID, e.id, e.createdAt)
		if err != nil {
			return batch{}, err
		}
	}
	return b, nil
}

// readPassedEvents returns the oldest events that every destination's position has passed.
func (p Policy) readPassedEvents(tx db.Tx, after, limit int64) ([]event, error) {
	query := `
		SELECT id, client_id, type, object_id, created_at, created_at + clock_offset,
			(SELECT count(*) FROM undelivered WHERE event_id = events.id),
			(SELECT count(*) FROM outbox JOIN shared_objects USING (arrival) WHERE object_id = events.object_id),
			` + p.lastStatus() + `
		FROM events
		WHERE id > $1 AND id <= coalesce((SELECT min(position) FROM destinations), $2)
		ORDER BY id LIMIT $3`
	var all []event
	for row := range tx.Query(query, after, int64(math.MaxInt64), limit) {
		var e event
		err := row.Scan(&e.id, &e.clientID, &e.eventType, &e.objectID, &e.createdAt, &e.steadyAt, &e.undelivered, &e.inOutbox, &e.lastStatus)
		if err != nil {
			return nil, err
		}
		all = append(all, e)
	}
	return all, nil
}

// lastStatus is the SQL expression for event.lastStatus. An event's type does not tell
// whether it is the last: on a box, a finished object can change again.
func (p Policy) lastStatus() string {
	var statuses []string
	for _, kind := range p.Kinds {
		statuses = append(statuses, `(SELECT status FROM `+kind.Table+` WHERE id = events.object_id)`)
	}
	// Without "+ 0", PostgreSQL may find the maximum by walking down all events.
	return `
		CASE WHEN id = (SELECT max(id + 0) FROM events AS others WHERE others.object_id = events.object_id)
		THEN coalesce(` + strings.Join(statuses, ", ") + `, '') ELSE '' END`
}

// deleteEvent deletes one event. If it is the last of a finished object, the object goes too.
// Otherwise the event leaves a tombstone for deleteOpen, unless a box has sent the object.
func (p Policy) deleteEvent(tx db.Tx, e event) error {
	if err := tx.Exec(`DELETE FROM events WHERE id = $1`, e.id); err != nil {
		return err
	}
	kindName, _, _ := strings.Cut(e.eventType, ".")
	for _, kind := range p.Kinds {
		if kind.Name != kindName {
			continue
		}
		if kind.Lifecycle.Finished(e.lastStatus) {
			return deleteObject(tx, kind, e.objectID, e.lastStatus)
		}
		return tx.Exec(`
			INSERT INTO event_tombstones (object_id, event_id, steady_at)
			SELECT id, CAST($2 AS bigint), CAST($3 AS bigint) FROM `+kind.Table+`
			WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM shared_objects WHERE object_id = $1 AND box_id > 0)
			ON CONFLICT DO NOTHING`,
			e.objectID, e.id, e.steadyAt)
	}
	return nil
}
