package retention

import (
	"math"

	"orderd/internal/db"
	"orderd/internal/delivery"
	"orderd/internal/resource"
)

// object is what retention needs to know of an order or a withdrawal.
type object struct {
	seq       int64
	id        string
	status    string
	shared    int     // 1 if a box and its office share it
	eventIDs  []int64 // of all its events, also those that are deleted
	createdAt db.Time // the steady time of the first of them
	changedAt db.Time // and of the last
}

// deleteOpen deletes old unfinished objects. Such an object may be the only record
// of an order, so it goes only if every destination really got all its events.
func (p Policy) deleteOpen(tx db.Tx, kind resource.Kind, after, limit int64) (batch, error) {
	if err := tx.Lock(delivery.Lock); err != nil {
		return batch{}, err
	}
	objects, err := readObjects(tx, kind, after, limit)
	if err != nil {
		return batch{}, err
	}
	unsent, err := readUnsent(tx, objects)
	if err != nil {
		return batch{}, err
	}

	var b batch
	now := tx.Now().Steady
	for _, o := range objects {
		if endsSweep(o.createdAt, now, p.RetainOpen) {
			b.caughtUp = true
			break
		}
		handedOn := len(o.eventIDs) > 0 && !unsent.includesAny(o.eventIDs)
		if kind.Lifecycle.Finished(o.status) || !isOld(o.changedAt, now, p.RetainOpen) || !handedOn || o.shared > 0 {
			b.noteKept(o.seq)
			continue
		}
		if err := deleteObject(tx, kind, o.id, o.status); err != nil {
			return batch{}, err
		}
		b.noteDeleted(o.seq)
	}
	return b, nil
}

// deleteObject deletes an object with its tombstones, if it still has the status.
// On PostgreSQL that may have changed since it was read.
//
// An office never deletes a box's object, or a late box could bring it back as new.
// A box keeps one that the office has not confirmed with a proof.
func deleteObject(tx db.Tx, kind resource.Kind, id, status string) error {
	err := tx.Exec(`
		DELETE FROM `+kind.Table+` WHERE id = $1 AND status = $2
		AND NOT EXISTS (SELECT 1 FROM shared_objects WHERE object_id = $1 AND (box_id > 0 OR box_id = 0 AND proof = ''))`,
		id, status)
	if err != nil {
		return err
	}
	isDeleted := ` WHERE object_id = $1 AND NOT EXISTS (SELECT 1 FROM ` + kind.Table + ` WHERE id = $1)`
	if err := tx.Exec(`DELETE FROM shared_objects`+isDeleted, id); err != nil {
		return err
	}
	return tx.Exec(`DELETE FROM event_tombstones`+isDeleted, id)
}

// readObjects returns the oldest objects with their events. It returns none if there
// is no destination, since nothing has been handed on then.
func readObjects(tx db.Tx, kind resource.Kind, after, limit int64) ([]object, error) {
	query := `
		WITH oldest AS (
			SELECT seq, id, status, (SELECT count(*) FROM shared_objects WHERE object_id = id AND box_id >= 0) AS shared
			FROM ` + kind.Table + `
			WHERE seq > $1 AND EXISTS (SELECT 1 FROM destinations)
			ORDER BY seq LIMIT $2
		)
		SELECT o.seq, o.id, o.status, o.shared, coalesce(e.id, -1), coalesce(e.created_at + e.clock_offset, 0)
		FROM oldest AS o LEFT JOIN events AS e ON e.object_id = o.id
		UNION ALL
		SELECT o.seq, o.id, o.status, o.shared, coalesce(t.event_id, -1), coalesce(t.steady_at, 0)
		FROM oldest AS o LEFT JOIN event_tombstones AS t ON t.object_id = o.id
		ORDER BY 1, 5`
	const noEvent = -1

	var all []object
	for row := range tx.Query(query, after, limit) {
		var o object
		var eventID int64
		var at db.Time
		if err := row.Scan(&o.seq, &o.id, &o.status, &o.shared, &eventID, &at); err != nil {
			return nil, err
		}
		if len(all) == 0 || all[len(all)-1].seq != o.seq {
			all = append(all, o)
		}
		if eventID != noEvent {
			all[len(all)-1].addEvent(eventID, at)
		}
	}
	return all, nil
}

// addEvent must be given an object's events in order.
func (o *object) addEvent(id int64, at db.Time) {
	if len(o.eventIDs) == 0 {
		o.createdAt = at
	}
	o.changedAt = at
	o.eventIDs = append(o.eventIDs, id)
}

// idRange is the event ids from first to last.
type idRange struct{ first, last int64 }

type idRanges []idRange

func (ranges idRanges) includesAny(ids []int64) bool {
	for _, r := range ranges {
		for _, id := range ids {
			if r.first <= id && id <= r.last {
				return true
			}
		}
	}
	return false
}

// readUnsent returns which of the objects' events some destination has not got. It
// is one statement, so that a sender's save cannot come between its parts.
func readUnsent(tx db.Tx, objects []object) (idRanges, error) {
	span := idRange{first: math.MaxInt64}
	for _, o := range objects {
		for _, id := range o.eventIDs {
			span.first = min(span.first, id)
			span.last = max(span.last, id)
		}
	}
	const query = `
		SELECT position + 1, CAST($2 AS bigint) FROM destinations
		UNION ALL
		SELECT event_id, event_id FROM undelivered WHERE event_id BETWEEN $1 AND $2
		UNION ALL
		SELECT first_id, last_id FROM given_up WHERE last_id >= $1 AND first_id <= $2`
	var unsent idRanges
	for row := range tx.Query(query, span.first, span.last) {
		var r idRange
		if err := row.Scan(&r.first, &r.last); err != nil {
			return nil, err
		}
		unsent = append(unsent, r)
	}
	return unsent, nil
}
