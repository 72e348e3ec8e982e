package record

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/google/uuid"

	"orderd/internal/db"
	"orderd/internal/events"
)

const maxReferenceLength = 128

// ParseReference accepts a client's own id for an object, exactly as it is.
func ParseReference(text string) (string, error) {
	if text == "" || len(text) > maxReferenceLength || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf("must be 1 to %d printable ASCII characters", maxReferenceLength)
	}
	return text, nil
}

// ParseCursor accepts a cursor that List could have given, or none.
func ParseCursor(cursor string) (string, error) {
	if cursor = strings.ToLower(cursor); cursor != "" && !validID(cursor) {
		return "", errors.New("must be the next of an earlier page")
	}
	return cursor, nil
}

// Filter says which objects a page has. An empty string lets all through.
type Filter struct {
	Owner     int64 // a client, or events.Everyone
	Status    string
	Reference string
	Cursor    string
	Limit     int
}

// List returns objects newest first, from below the cursor.
func (k Kind) List(r db.Reader, viewer int64, f Filter) (p db.Page[db.JSON], _ error) {
	query, args := k.listQuery(f)
	var last string
	for row := range r.Query(query, args...) {
		o, err := k.scan(row, viewer)
		if err != nil {
			return p, err
		}
		if p.Full(f.Limit) {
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

// listQuery asks for one row more than the limit, to see whether the list goes on.
func (k Kind) listQuery(f Filter) (query string, args []any) {
	below := cmp.Or(f.Cursor, uuid.Max.String())
	if f.Reference != "" {
		return fmt.Sprintf(`%s WHERE client_id = $1 AND %s = $2 AND %[2]s <> '' AND id || '' < $3 AND $4 IN ('', status)`,
			k.selectFrom(), k.Reference), []any{f.Owner, f.Reference, below, f.Status}
	}

	// A page is the newest of each status's newest. For each status we walk down an
	// index from the cursor, and only then drop the rows of its neighbours there.
	// Given an equality to search for, a planner may pick another index, and read
	// the whole table to find a rare status.
	walk := `SELECT id FROM (SELECT status, id FROM %[1]s WHERE (status, id) < ($%[2]d, $1)
		ORDER BY status DESC, id DESC LIMIT $2) walked WHERE status = $%[2]d`
	args = []any{below, f.Limit + 1}
	if f.Owner != events.Everyone {
		walk = `SELECT id FROM (SELECT client_id, status, id FROM %[1]s WHERE (client_id, status, id) < ($3, $%[2]d, $1)
			ORDER BY client_id DESC, status DESC, id DESC LIMIT $2) walked WHERE client_id = $3 AND status = $%[2]d`
		args = append(args, f.Owner)
	}
	var walks []string
	for _, status := range k.Lifecycle.Statuses() {
		if f.Status == "" || f.Status == status {
			args = append(args, status)
			walks = append(walks, fmt.Sprintf(walk, k.Table, len(args)))
		}
	}
	return k.selectFrom() + ` WHERE id IN (` + strings.Join(walks, ` UNION ALL `) + ` ORDER BY id DESC LIMIT $2) ORDER BY id DESC`, args
}
