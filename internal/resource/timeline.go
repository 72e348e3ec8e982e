package resource

import (
	"context"
	"math"
	"slices"
	"sync"

	"github.com/google/uuid"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/problem"
)

const (
	spanObjects    = 256    // a list may read so many in vain at each end of a period, and at each step of the clock
	eventsPerQuery = 10_000 // so that no read is long
	spareSpans     = 1000   // see refresh
)

// Period is the times from Since, up to but without Until.
type Period struct{ Since, Until db.Time }

// Always is the period that has every time.
func Always() Period { return Period{math.MinInt64, math.MaxInt64} }

// Timelines know where among the ids a period's objects are.
//
// Ids go by the steady clock and created_at by the system's, so neither can be
// worked out from the other, and an index on created_at would cost every create a
// write. So a timeline notes the earliest and latest time in each span of ids,
// which holds whatever the clocks did. It lives in memory, and a list with a period
// brings it up to date. The zero value is ready, for one database.
type Timelines struct {
	mu      sync.Mutex
	byTable map[string]timeline
}

type timeline struct {
	spans  []span // in the order of their ids
	cursor string // in the feed: the objects created up to there are in the spans
	whole  int    // how many spans there were when all were last read
}

type span struct {
	first, last      string
	earliest, latest db.Time
}

// ranges has all objects of the period that were committed before the call, and
// a few others. The highest ids come first.
func (ts *Timelines) ranges(d db.DB, k Kind, p Period) (all []idRange, _ error) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if ts.byTable == nil {
		ts.byTable = map[string]timeline{}
	}
	t := ts.byTable[k.Table]
	err := t.refresh(d, k)
	ts.byTable[k.Table] = t

	below := uuid.Max.String()
	for _, s := range slices.Backward(t.spans) {
		switch {
		case s.latest < p.Since || s.earliest >= p.Until:
		case len(all) > 0 && all[len(all)-1].from == below:
			all[len(all)-1].from = s.first
		default:
			all = append(all, idRange{s.first, below})
		}
		below = s.first
	}
	return all, err
}

// refresh reads the spans that are new or have changed. If it fails, the next
// call goes on from there.
func (t *timeline) refresh(d db.DB, k Kind) error {
	end, err := events.NewFeed(d).Read(context.Background(), events.Request{Client: events.Everyone, Cursor: "now", Limit: 1})
	if err != nil {
		return err
	}
	var changed string // the lowest id that may have been added
	// Starting afresh now and then forgets the spans whose objects were deleted.
	if t.cursor != "" && len(t.spans) < 2*t.whole+spareSpans {
		if changed, err = lowestCreated(d, k, t.cursor, *end.Next); err != nil {
			return err
		}
	}
	kept := max(0, len(t.spans)-1) // the last may not be full
	for kept > 0 && t.spans[kept-1].last >= changed {
		kept--
	}
	t.spans, t.cursor = t.spans[:kept], *end.Next
	if err = t.extend(d, k); kept == 0 {
		t.whole = len(t.spans)
	}
	return err
}

// extend adds the spans that follow the last one.
func (t *timeline) extend(r db.Reader, k Kind) error {
	var s span
	if len(t.spans) > 0 {
		s = t.spans[len(t.spans)-1]
	}
	for objects := spanObjects; objects == spanObjects; {
		objects = 0
		for row := range r.Query(`SELECT count(*), min(id), max(id), min(created_at), max(created_at)
			FROM (SELECT id, created_at FROM `+k.Table+` WHERE id > $1 ORDER BY id LIMIT $2) span
			HAVING count(*) > 0`, s.last, spanObjects) {
			if err := row.Scan(&objects, &s.first, &s.last, &s.earliest, &s.latest); err != nil {
				return err
			}
			t.spans = append(t.spans, s)
		}
	}
	return nil
}

// lowestCreated is the lowest id of the objects that were created between two
// cursors. It is not always above the earlier ones: on PostgreSQL, transactions
// overlap and the clock can step back. It is "" if the feed cannot tell, because
// events were deleted or the database was restored.
func lowestCreated(d db.DB, k Kind, from, to string) (string, error) {
	lowest := uuid.Max.String()
	after, err := events.Resolve(d, from)
	var upTo int64
	if err == nil {
		upTo, err = events.Resolve(d, to)
	}
	for ; err == nil && after < upTo; after += eventsPerQuery {
		for row := range d.Query(`SELECT min(object_id) FROM events WHERE id > $1 AND id <= $2 AND type = $3 HAVING count(*) > 0`,
			after, after+eventsPerQuery, k.Name+".created") {
			var id string
			err = row.Scan(&id)
			lowest = min(lowest, id)
		}
	}
	if err == nil {
		_, err = events.Resolve(d, from) // none was deleted meanwhile
	}
	if problem.Is(err) {
		return "", nil
	}
	return lowest, err
}
