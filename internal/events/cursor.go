package events

import (
	"errors"
	"fmt"

	"orderd/internal/db"
	"orderd/internal/problem"
)

// start is the cursor before the first event.
const start = "0"

// A cursor has the event's time beside its id. A restored database gives the
// ids of lost events to new ones, which a reader would skip without noticing.
func formatCursor(id int64, createdAt db.Time) string { return fmt.Sprintf("%d-%d", id, createdAt) }

func splitCursor(cursor string) (id int64, createdAt db.Time) {
	_, _ = fmt.Sscanf(cursor, "%d-%d", &id, &createdAt) // ParseCursor sees what did not fit
	return id, createdAt
}

// ParseCursor accepts what has the form of a cursor. None means the start.
func ParseCursor(cursor string) (string, error) {
	if cursor == "" || cursor == start {
		return start, nil
	}
	if cursor != formatCursor(splitCursor(cursor)) {
		return "", errors.New("must be the cursor of an event, or the next of an earlier page")
	}
	return cursor, nil
}

// locate returns the id of the event that cursor names.
func (f *Feed) locate(cursor string) (int64, error) {
	if cursor == start {
		return 0, nil
	}
	id, createdAt := splitCursor(cursor)
	err := f.db.Query(`SELECT id FROM events WHERE id = $1 AND created_at = $2`, id, createdAt).Scan(&id)
	if errors.Is(err, db.ErrNoRows) {
		err = problem.Invalid(problem.Field{
			Field:  "cursor",
			Detail: "names no event in this database; if that was restored from a backup, go back to an older cursor",
		})
	}
	return id, err
}
