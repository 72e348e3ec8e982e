package events

import (
	"cmp"
	"errors"
	"fmt"

	"orderd/internal/db"
	"orderd/internal/problem"
)

// Words that stand where a cursor does.
const (
	oldest = ""
	now    = "now"
)

// cursor is a place in the feed. The zero value is before the first event.
type cursor struct {
	// A restored database gives the ids of lost events to new ones, which a reader
	// would skip without noticing. So a cursor has its event's time too.
	id        int64
	createdAt db.Time

	// A reader that starts at the oldest event has no claim on those deleted
	// before. A few may be kept among them, because they are undelivered. Until it
	// is past those, its cursor says where the gaps end and how many are ahead.
	gapsEnd, ahead int64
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

func split(text string) (c cursor) {
	_, _ = fmt.Sscanf(text, "%d-%d-%d-%d", &c.id, &c.createdAt, &c.gapsEnd, &c.ahead) // ParseCursor sees what did not fit
	return c
}

// ParseCursor accepts what has the form of a cursor.
func ParseCursor(text string) (string, error) {
	if text != oldest && text != now && text != split(text).String() {
		return "", errors.New("must be the cursor of an event, the next of an earlier page, or now")
	}
	return text, nil
}

// Resolve returns the id after which all events follow from "start", "now" or a cursor.
func Resolve(d db.DB, from string) (int64, error) {
	if from == "start" {
		return 0, nil
	}
	if _, err := ParseCursor(from); err != nil || from == oldest {
		return 0, errors.New("must be start, now or the cursor of an event")
	}
	c, err := NewFeed(d).locate(Everyone, from)
	return c.id, err
}

// locate returns the place that text names in a client's feed.
func (f *Feed) locate(clientID int64, text string) (c cursor, err error) {
	switch text {
	case oldest:
		if c.gapsEnd, err = NewestDeleted(f.db, clientID); err == nil {
			c.ahead, err = f.amongGaps(clientID, c)
		}
		return c, err
	case now:
		return f.end(clientID)
	}
	c = split(text)
	if c.id != 0 && c.id >= c.gapsEnd {
		err = f.db.QueryRow(`
			SELECT id FROM events WHERE id = $2 AND created_at = $3 AND CAST($1 AS bigint) IN (-1, client_id)
			UNION ALL SELECT id FROM clients WHERE deleted_event = $2 AND deleted_event_time = $3 AND $1 IN (-1, id)`,
			clientID, c.id, c.createdAt).Scan(new(int64))
	}
	if errors.Is(err, db.ErrNoRows) {
		err = errUnknownCursor()
	}
	return c, cmp.Or(f.requireWhole(clientID, c), err)
}

func errUnknownCursor() error {
	return problem.Invalid(problem.Field{
		Field:  "cursor",
		Detail: "names no event in this feed; if the database was restored from a backup, go back to an older cursor",
	})
}

// end is the place of the newest event, once no earlier one can still commit.
func (f *Feed) end(clientID int64) (cursor, error) {
	kept, err := newest(f.db, clientID)
	deleted, deletedErr := lastDeleted(f.db, clientID) // second, in case that one is deleted meanwhile
	if err := cmp.Or(err, deletedErr); err != nil || deleted.id >= kept.id {
		return deleted, err
	}
	_, err = f.db.Settled(kept.id-1, kept.id)
	return kept, err
}

// requireWhole refuses a reader that would miss a deleted event.
func (f *Feed) requireWhole(clientID int64, c cursor) error {
	deleted, err := NewestDeleted(f.db, clientID)
	if err != nil {
		return err
	}
	if c.gapsEnd > deleted {
		return errUnknownCursor()
	}
	ahead, err := f.amongGaps(clientID, c)
	if err == nil && (deleted > max(c.id, c.gapsEnd) || ahead < c.ahead) {
		return problem.New(problem.CursorExpired, "Events after this cursor have been deleted; "+
			"reconcile with the lists, and then read without a cursor for the oldest event that is kept")
	}
	return err
}

// amongGaps counts the events between c and the end of its gaps.
func (f *Feed) amongGaps(clientID int64, c cursor) (kept int64, err error) {
	if c.gapsEnd > c.id {
		where, _ := feedOf(clientID, "")
		err = f.db.QueryRow(`SELECT count(*) FROM events WHERE `+where+` AND id > $2 AND id <= $3`,
			clientID, c.id, c.gapsEnd).Scan(&kept)
	}
	return kept, err
}
