package events

import (
	"errors"
	"fmt"

	"orderd/internal/db"
	"orderd/internal/problem"
)

// What a reader can send in place of a cursor.
const (
	fromOldest = ""
	fromNow    = "now"
)

// cursor is a position in the feed. The zero value is before the first event.
type cursor struct {
	// A restored database gives the ids of lost events to new ones, which a reader
	// would skip without noticing. So a cursor has its event's time too.
	id        int64
	createdAt db.Time

	// Retention keeps undelivered events, so the oldest events that are kept can
	// have gaps between them. A reader that starts at the oldest accepts those gaps,
	// but must notice a new one. Until it is past them, its cursor has these too.
	gapsEnd int64 // the newest id that was deleted when it started
	ahead   int64 // how many events it has yet to read below gapsEnd
}

func (c cursor) String() string {
	switch {
	case c.gapsEnd > c.id:
		return fmt.Sprintf("%d-%d-%d-%d", c.id, c.createdAt, c.gapsEnd, c.ahead)
	case c.id == 0:
		return "0"
	}
	return fmt.Sprintf("%d-%d", c.id, c.createdAt)
}

// pass moves the cursor on to e.
func (c *cursor) pass(e Event) {
	c.id = e.Seq
	c.createdAt = e.CreatedAt
	c.ahead = max(0, c.ahead-1)
}

// decodeCursor reads as many numbers as text has. ParseCursor checks the form.
func decodeCursor(text string) cursor {
	var c cursor
	_, _ = fmt.Sscanf(text, "%d-%d-%d-%d", &c.id, &c.createdAt, &c.gapsEnd, &c.ahead)
	return c
}

// ParseCursor accepts what has the form of a cursor.
func ParseCursor(text string) (string, error) {
	if text == fromOldest || text == fromNow || text == decodeCursor(text).String() {
		return text, nil
	}
	return "", errors.New("must be the cursor of an event, the next of an earlier page, or now")
}

// Resolve turns "start", "now" or a cursor into the id after which to read.
func Resolve(d db.DB, from string) (int64, error) {
	if from == "start" {
		return 0, nil
	}
	if _, err := ParseCursor(from); err != nil || from == fromOldest {
		return 0, errors.New("must be start, now or the cursor of an event")
	}
	c, err := NewFeed(d).locate(Everyone, from)
	return c.id, err
}

// locate returns the position that text names in a client's feed.
func (f *Feed) locate(clientID int64, text string) (cursor, error) {
	switch text {
	case fromOldest:
		return f.start(clientID)
	case fromNow:
		return f.end(clientID)
	}
	c := decodeCursor(text)
	known, err := f.isKnown(clientID, c)
	if err != nil {
		return cursor{}, err
	}
	// If the event is unknown because it was deleted, that is the better answer.
	if err := f.requireNoneMissed(clientID, c); err != nil {
		return cursor{}, err
	}
	if !known {
		return cursor{}, unknownCursor()
	}
	return c, nil
}

// isKnown says whether c names an event of the feed, or its newest deleted one.
func (f *Feed) isKnown(clientID int64, c cursor) (bool, error) {
	if c.id == 0 || c.id < c.gapsEnd {
		return true, nil
	}
	// -1 is Everyone.
	row := f.db.QueryRow(`
		SELECT id FROM events WHERE id = $2 AND created_at = $3 AND CAST($1 AS bigint) IN (-1, client_id)
		UNION ALL
		SELECT id FROM clients WHERE deleted_event = $2 AND deleted_event_time = $3 AND $1 IN (-1, id)`,
		clientID, c.id, c.createdAt)
	err := row.Scan(new(int64))
	if errors.Is(err, db.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}

func unknownCursor() error {
	return problem.Invalid(problem.Field{
		Field:  "cursor",
		Detail: "names no event in this feed; if the database was restored from a backup, go back to an older cursor",
	})
}

// start is the position before the oldest event that is kept.
func (f *Feed) start(clientID int64) (cursor, error) {
	deleted, err := NewestDeleted(f.db, clientID)
	if err != nil {
		return cursor{}, err
	}
	c := cursor{gapsEnd: deleted}
	c.ahead, err = f.countAhead(clientID, c)
	return c, err
}

// end is the position of the newest event, once no earlier one can still commit.
func (f *Feed) end(clientID int64) (cursor, error) {
	kept, err := newestKept(f.db, clientID)
	if err != nil {
		return cursor{}, err
	}
	// This comes second, in case the newest event is deleted in between.
	deleted, err := newestDeleted(f.db, clientID)
	if err != nil {
		return cursor{}, err
	}
	if deleted.id >= kept.id {
		return deleted, nil
	}
	if _, err := f.db.Settled(kept.id-1, kept.id); err != nil {
		return cursor{}, err
	}
	return kept, nil
}

// requireNoneMissed refuses a reader at c if an event that it is due has been deleted.
func (f *Feed) requireNoneMissed(clientID int64, c cursor) error {
	deleted, err := NewestDeleted(f.db, clientID)
	if err != nil {
		return err
	}
	if c.gapsEnd > deleted {
		return unknownCursor()
	}
	ahead, err := f.countAhead(clientID, c)
	if err != nil {
		return err
	}
	if deleted > max(c.id, c.gapsEnd) || ahead < c.ahead {
		return problem.New(problem.CursorExpired, "Events after this cursor have been deleted; "+
			"reconcile with the lists, and then read without a cursor for the oldest event that is kept")
	}
	return nil
}

// countAhead counts the events between c and the end of its gaps.
func (f *Feed) countAhead(clientID int64, c cursor) (int64, error) {
	if c.id >= c.gapsEnd {
		return 0, nil
	}
	where, _ := feedOf(clientID, "ASC")
	row := f.db.QueryRow(`SELECT count(*) FROM events`+where+` AND id > $2 AND id <= $3`, clientID, c.id, c.gapsEnd)
	var count int64
	err := row.Scan(&count)
	return count, err
}
