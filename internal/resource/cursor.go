package resource

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"orderd/internal/db"
)

// A list's cursor is the seq of the last object on the page before. Up to database
// format 3 it was that object's id, and such cursors still work.

// ParseCursor accepts a cursor that a list could have given, or "" for the first page.
func ParseCursor(cursor string) (string, error) {
	cursor = strings.ToLower(cursor)
	if cursor == "" || ValidID(cursor) {
		return cursor, nil
	}
	seq, err := strconv.ParseInt(cursor, 10, 64)
	if err != nil || seq < 1 {
		return "", errors.New("must be the next of an earlier page")
	}
	return cursor, nil
}

// cursorSeq returns the seq below which a page starts.
func (k Kind) cursorSeq(r db.Reader, cursor string) (int64, error) {
	if cursor == "" {
		return math.MaxInt64, nil
	}
	if !ValidID(cursor) {
		return strconv.ParseInt(cursor, 10, 64)
	}
	// The cursor is an id. If its object has been deleted, start at the next lower id,
	// since the upgrade to format 4 numbered the objects in order of id. If there is
	// no lower id, 0 gives an empty page.
	row := r.QueryRow(`SELECT coalesce(
		(SELECT seq FROM `+k.Table+` WHERE id = $1),
		(SELECT seq + 1 FROM `+k.Table+` WHERE id < $1 ORDER BY id DESC LIMIT 1),
		0)`, cursor)
	var seq int64
	err := row.Scan(&seq)
	return seq, err
}
