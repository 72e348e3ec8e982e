package resource

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"math"
	"strings"

	"github.com/google/uuid"

	"orderd/internal/db"
	"orderd/internal/db/paging"
	"orderd/internal/events"
)

const (
	maxReferenceLength = 128
	batchRows          = 128 // the most that one query of a list reads
)

// ParseReference accepts a client's own id for an object, exactly as it is.
func ParseReference(text string) (string, error) {
	if text == "" || len(text) > maxReferenceLength || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf("must be 1 to %d printable ASCII characters", maxReferenceLength)
	}
	return text, nil
}

// ParseCursor accepts a cursor that a List could have given, or none.
func ParseCursor(cursor string) (string, error) {
	if cursor = strings.ToLower(cursor); cursor != "" && !validID(cursor) {
		return "", errors.New("must be the next of an earlier page")
	}
	return cursor, nil
}

// Filter says which objects a list has. An empty string lets all through.
type Filter struct {
	Owner     int64 // a client, or events.Everyone
	Status    string
	Reference string
	Period    Period
}

// idRange is the ids from one, up to but without another.
type idRange struct{ from, below string }

// List is the objects that a filter selects, as one viewer sees them.
type List struct {
	db     db.Reader
	kind   Kind
	viewer int64
	filter Filter
	ranges []idRange // outside which there is none of them, highest first
}

// List starts a list. Only one with a period uses the timelines.
func (k Kind) List(d db.DB, t *Timelines, viewer int64, f Filter) (l List, err error) {
	l = List{d, k, viewer, f, []idRange{{"", uuid.Max.String()}}}
	if f.Period != Always() && f.Reference == "" {
		l.ranges, err = t.ranges(d, k, f.Period)
	}
	return l, err
}

// Page returns objects newest first, from below the cursor.
func (l List) Page(cursor string, limit int) (p paging.Page[db.JSON], _ error) {
	var last string
	// One more than the limit shows whether the list goes on.
	for o, err := range l.candidates(cmp.Or(cursor, uuid.Max.String()), min(limit+1, batchRows)) {
		if err != nil {
			return p, err
		}
		if at := o.head().CreatedAt; at < l.filter.Period.Since || at >= l.filter.Period.Until {
			continue
		}
		if p.Full(limit) {
			p.Next = &last
			break
		}
		data, err := render(o)
		if err != nil {
			return p, err
		}
		p.Add(data, len(data))
		last = o.head().ID
	}
	return p, nil
}

// candidates yields what the filter selects, and some more around its period. The
// first query reads batch rows. As with db.Reader.Query, the loop must not wait.
func (l List) candidates(below string, batch int) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		for _, ids := range l.ranges {
			for ids.below = min(ids.below, below); ids.from < ids.below; batch = batchRows {
				query, args := l.newest(ids, batch)
				read := 0
				for row := range l.db.Query(query, args...) {
					o, err := l.kind.scan(row, l.viewer)
					if !yield(o, err) || err != nil {
						return
					}
					read, ids.below = read+1, o.head().ID
				}
				if read < batch {
					break
				}
			}
		}
	}
}

// newest is the query for the n newest objects in a range.
func (l List) newest(ids idRange, n int) (query string, args []any) {
	k, f := l.kind, l.filter
	args = []any{ids.from, ids.below, n}
	switch {
	case f.Reference != "":
		query, args = fmt.Sprintf(byReference, k.Table, k.Reference), append(args, f.Status, f.Owner, f.Reference)
	case f.Owner == events.Everyone && f.Status == "":
		query = `id >= $1 AND id < $2`
	default:
		first, last := f.Owner, f.Owner
		if f.Owner == events.Everyone {
			first, last = 0, math.MaxInt64
		}
		query = fmt.Sprintf(byShelf, k.Table, `('`+strings.Join(k.Lifecycle.Statuses(), `'), ('`)+`')`)
		args = append(args, f.Status, first, last)
	}
	return k.selectFrom() + ` WHERE ` + query + ` ORDER BY id DESC LIMIT $3`, args
}

const byReference = `id = (SELECT id FROM %[1]s WHERE client_id = $5 AND %[2]s = $6 AND %[2]s <> '')
	AND id >= $1 AND id < $2 AND $4 IN ('', status)`

// byShelf serves every filter on clients and statuses from one index, so that a
// create pays for only one. The index has a shelf for each client and status, in
// the order of ids. Of the n newest objects, none is older than the newest on the
// nth shelf, or than the nth on any shelf. So only what is above that is sorted.
//
// MATERIALIZED and CROSS JOIN keep both planners to this order of work. Left
// alone, they may go through all objects by id, to save a sort. PostgreSQL has
// to be kept from that for a single shelf too: see n_distinct in its format3.sql.
// It also reorders a CROSS JOIN, so a bound that was joined might be applied last.
const byShelf = `id IN (
	WITH shelves AS MATERIALIZED (
		SELECT c.id AS client_id, s.column1 AS status, (
			SELECT id FROM %[1]s WHERE client_id = c.id AND status = s.column1 AND id >= $1 AND id < $2
			ORDER BY id DESC LIMIT 1) AS newest
		FROM clients c, (VALUES %[2]s) s
		WHERE c.id BETWEEN $5 AND $6 AND $4 IN ('', s.column1)
		ORDER BY newest DESC NULLS LAST LIMIT $3
	), nth_shelf AS MATERIALIZED (
		SELECT CASE count(newest) WHEN $3 THEN min(newest) ELSE $1 END AS newest FROM shelves
	), oldest AS MATERIALIZED (
		SELECT max(coalesce((
			SELECT id FROM %[1]s WHERE client_id = s.client_id AND status = s.status AND id BETWEEN nth.newest AND s.newest
			ORDER BY id DESC LIMIT 1 OFFSET $3 - 1), nth.newest)) AS id
		FROM shelves s, nth_shelf nth
	), found AS MATERIALIZED (
		SELECT o.id FROM shelves s CROSS JOIN %[1]s o
		WHERE o.client_id = s.client_id AND o.status = s.status AND o.id BETWEEN (SELECT id FROM oldest) AND s.newest
	)
	SELECT id FROM found ORDER BY id DESC LIMIT $3)`
