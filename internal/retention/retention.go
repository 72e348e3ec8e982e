// Package retention frees the disk of keys, events and objects that nobody needs
// any more. It deletes nothing that a destination has yet to be given.
package retention

import (
	"context"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/delivery"
	"orderd/internal/observe"
	"orderd/internal/resource"
)

// Policy says which events and objects are deleted.
type Policy struct {
	Retain     time.Duration // events and finished objects, or 0 to keep them
	RetainOpen time.Duration // unfinished objects, or 0 to keep them
	Kinds      []resource.Kind
}

// Run deletes in small writes until ctx ends.
func (p Policy) Run(ctx context.Context, d db.DB, log zerolog.Logger) {
	var all sync.WaitGroup
	defer all.Wait()
	for _, s := range p.sweeps() {
		trouble := observe.Trouble(log, "retention failed")
		all.Go(func() { s.Run(ctx, d, func(_ int64, err error) { trouble(err) }) })
	}
}

func (p Policy) sweeps() (all []*Sweep) {
	if p.Retain > 0 {
		all = append(all, &Sweep{age: p.Retain, look: p.deleteEvents})
	}
	for _, kind := range p.Kinds {
		if p.RetainOpen > 0 {
			all = append(all, &Sweep{age: p.RetainOpen, look: func(tx db.Tx, after place, limit int64) (batch, error) {
				return p.deleteOpen(tx, kind, after, limit)
			}})
		}
	}
	return all
}

// deleteEvents deletes old events that no destination waits for, each with the
// object that it finished.
func (p Policy) deleteEvents(tx db.Tx, after place, limit int64) (b batch, _ error) {
	type event struct {
		id, clientID        int64
		eventType, objectID string
		createdAt           db.Time
	}
	var old []event
	if err := tx.Lock(delivery.Lock); err != nil {
		return b, err
	}
	for row := range tx.Query(`
		SELECT id, client_id, type, object_id, created_at, clock_offset, (SELECT count(*) FROM undelivered WHERE event_id = e.id)
		FROM events e WHERE id > $1 AND id <= coalesce((SELECT min(position) FROM destinations), $2) ORDER BY id LIMIT $3`,
		after.number, int64(math.MaxInt64), limit) {
		var e event
		var offset db.Time
		var awaited int
		if err := row.Scan(&e.id, &e.clientID, &e.eventType, &e.objectID, &e.createdAt, &offset, &awaited); err != nil {
			return b, err
		}
		var isYoung bool
		if isYoung, b.tooYoung = young(e.createdAt+offset, tx.Now().Steady, p.Retain); b.tooYoung {
			break
		} else if isYoung || awaited > 0 {
			b.keep(place{number: e.id})
		} else {
			old = append(old, e)
		}
	}
	// The first error sticks, and fails the commit.
	last := map[int64]event{} // of each client
	for _, e := range old {
		b.deleted, last[e.clientID] = b.deleted+1, e
		_ = tx.Exec(`DELETE FROM events WHERE id = $1`, e.id)
		name, status, _ := strings.Cut(e.eventType, ".")
		for _, kind := range p.Kinds {
			if kind.Name == name && kind.Lifecycle.Finished(status) {
				_ = tx.Exec(`DELETE FROM `+kind.Table+` WHERE id = $1`, e.objectID)
			}
		}
	}
	for _, e := range last {
		_ = tx.Exec(`UPDATE clients SET deleted_event = $2, deleted_event_time = $3 WHERE id = $1 AND deleted_event < $2`, e.clientID, e.id, e.createdAt)
	}
	return b, nil
}

// deleteOpen deletes old unfinished objects. Such an object may be the only record
// of an order, so it goes only if every destination really got all its events.
func (p Policy) deleteOpen(tx db.Tx, kind resource.Kind, after place, limit int64) (b batch, _ error) {
	type object struct {
		id     string
		events resource.EventIDs
		ids    []int64 // of those
		old    bool
	}
	var all []object
	first, last := int64(math.MaxInt64), int64(0) // of their events
	cutoff := tx.Now().Steady.Add(-p.RetainOpen)
	if err := tx.Lock(delivery.Lock); err != nil {
		return b, err
	}
	for row := range tx.Query(`SELECT id, event_ids, status, updated_at + clock_offset FROM `+kind.Table+`
		WHERE id > $1 AND id < $2 AND EXISTS (SELECT 1 FROM destinations) ORDER BY id LIMIT $3`, after.id, db.FirstID(cutoff+1), limit) {
		var o object
		var status string
		var changed db.Time
		if err := row.Scan(&o.id, &o.events, &status, &changed); err != nil {
			return b, err
		}
		o.ids, o.old = o.events.All(), changed <= cutoff && !kind.Lifecycle.Finished(status)
		for _, id := range o.ids {
			first, last = min(first, id), max(last, id)
		}
		all = append(all, o)
	}
	lacking, err := notGiven(tx, first, last)
	for _, o := range all {
		if !o.old || len(o.ids) == 0 || slices.ContainsFunc(o.ids, lacking) {
			b.keep(place{id: o.id})
		} else if b.deleted++; err == nil { // on PostgreSQL it may have changed since it was read
			err = tx.Exec(`DELETE FROM `+kind.Table+` WHERE id = $1 AND event_ids = $2`, o.id, o.events)
		}
	}
	return b, err
}

// notGiven returns a test of whether some destination lacks an event, for ids from
// first to last. It is one statement, so that a sender's save cannot come between.
func notGiven(r db.Reader, first, last int64) (func(id int64) bool, error) {
	type span struct{ first, last int64 }
	var spans []span
	for row := range r.Query(`
		SELECT position + 1, CAST($2 AS bigint) FROM destinations
		UNION ALL SELECT event_id, event_id FROM undelivered WHERE event_id BETWEEN $1 AND $2
		UNION ALL SELECT first_event, last_event FROM given_up WHERE last_event >= $1 AND first_event <= $2`, first, last) {
		var s span
		if err := row.Scan(&s.first, &s.last); err != nil {
			return func(int64) bool { return true }, err
		}
		spans = append(spans, s)
	}
	return func(id int64) bool {
		return slices.ContainsFunc(spans, func(s span) bool { return s.first <= id && id <= s.last })
	}, nil
}
