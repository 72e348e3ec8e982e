package retention

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"strings"

	"orderd/internal/db"
	"orderd/internal/events"
)

// oldEvent is an event that can go.
type oldEvent struct {
	id, clientID        int64
	eventType, objectID string
}

// deleteEvents deletes from among the next limit events after an id, with the
// objects that they finished. It returns the id to go on from, or 0 at the end.
func (p Policy) deleteEvents(tx db.Tx, g given, after, limit int64) (next int64, _ error) {
	old, next, err := p.findOld(tx, g, after, limit)
	if err != nil || len(old) == 0 {
		return next, err
	}
	highest, err := events.HighestObject(tx, 0)
	if err != nil {
		return 0, err
	}
	last := map[int64]int64{} // of each client
	for _, e := range old {
		last[e.clientID], highest = e.id, max(highest, e.objectID)
	}
	// The first error sticks, and comes from the last statement or the commit.
	deleteFinished := p.finishedDeletes()
	for _, e := range old {
		if e.id == last[e.clientID] {
			_ = tx.Exec(`UPDATE events SET type = '', object_id = '', data = '' WHERE id = $1`, e.id) // a marker: see schema.sql
		} else {
			_ = tx.Exec(`DELETE FROM events WHERE id = $1`, e.id)
		}
		if kind, _, _ := strings.Cut(e.eventType, "."); deleteFinished[kind] != "" {
			_ = tx.Exec(deleteFinished[kind], e.objectID)
		}
	}
	_ = tx.Exec(`DELETE FROM events WHERE object_id = ''
		AND id + 0 NOT IN (SELECT max(id) FROM events WHERE object_id = '' GROUP BY client_id + 0)`)
	return next, tx.Exec(`UPDATE events SET data = $1 WHERE id = (SELECT max(id + 0) FROM events WHERE object_id = '')`, highest)
}

func (p Policy) findOld(tx db.Tx, g given, after, limit int64) (old []oldEvent, next int64, _ error) {
	if g.destinations == 0 {
		g.upTo = math.MaxInt64
	}
	var e oldEvent
	var seen, young int64
	for row := range tx.Query(`
		SELECT id, client_id, type, object_id, created_at + clock_offset,
			(SELECT count(*) FROM undelivered u WHERE u.event_id = e.id AND u.skipped = 0)
		FROM events e WHERE id > $1 AND id <= $2 AND type <> '' ORDER BY id LIMIT $3`, after, g.upTo, limit) {
		var at db.Time
		var awaited int
		if err := row.Scan(&e.id, &e.clientID, &e.eventType, &e.objectID, &at, &awaited); err != nil {
			return nil, 0, err
		}
		if seen++; at.Add(p.Retain) > tx.Now().Steady {
			young++
		} else if awaited == 0 {
			old = append(old, e)
		}
	}
	if seen == limit && young < limit/2 { // a few may be out of order
		next = e.id
	}
	return old, next, nil
}

// finishedDeletes has, for each kind, the statement that deletes an object if it
// is finished and its last event has gone.
func (p Policy) finishedDeletes() map[string]string {
	deletes := map[string]string{}
	for _, kind := range p.Kinds {
		finished := slices.DeleteFunc(kind.Lifecycle.Statuses(), kind.Lifecycle.Open)
		deletes[kind.Name] = `DELETE FROM ` + kind.Table + ` WHERE id = $1 AND status || '' IN ('` + strings.Join(finished, `', '`) + `')
			AND NOT EXISTS (SELECT 1 FROM events WHERE object_id = $1)`
	}
	return deletes
}

// deleteOpen deletes from among the next limit unfinished objects after an id.
// It returns the id to go on from, or "" at the end.
//
// Such an object may be the only record of an order. So it goes only if it was
// really handed on: not if one of its events was skipped, passed over, or deleted
// before there was a destination.
func (p Policy) deleteOpen(tx db.Tx, g given, of openStatus, after string, limit int64) (next string, _ error) {
	after = max(after, g.above)
	// An id tells when its object was made, so the search can stop at those that
	// are too young, or newer than the first event that waits.
	cutoff, waitingSince := tx.Now().Steady.Add(-p.RetainOpen), tx.Now().Steady
	err := tx.QueryRow(`SELECT created_at + clock_offset FROM events WHERE id > $1 ORDER BY id LIMIT 1`, g.upTo).Scan(&waitingSince)
	if err != nil && !errors.Is(err, db.ErrNoRows) {
		return "", err
	}
	end := db.FirstID(min(cutoff, waitingSince) + 1)

	const between = ` WHERE status = $1 AND id > $2 AND id <= $3`
	err = tx.QueryRow(`SELECT id FROM `+of.table+between+` ORDER BY id LIMIT 1 OFFSET $4`, of.status, after, end, limit-1).Scan(&next)
	if err != nil && !errors.Is(err, db.ErrNoRows) {
		return "", err
	}
	return next, tx.Exec(`DELETE FROM `+of.table+` AS o`+between+` AND updated_at + clock_offset <= $4
		AND NOT EXISTS (SELECT 1 FROM events e WHERE e.object_id = o.id AND e.id + 0 > $5)
		AND NOT EXISTS (SELECT 1 FROM undelivered u WHERE u.object_id = o.id)`,
		of.status, after, cmp.Or(next, end), cutoff, g.upTo)
}
