package office

import (
	"cmp"
	"slices"

	"orderd/internal/db"
)

// twin is a stored object with the key or the reference of one that arrives.
type twin struct {
	verdict           // only DuplicateOf and ConflictsWith
	id                string
	arrival           int64
	kind              string
	fieldsHash        string
	cancelRequestedAt int64

	sameReference bool
	takenAt       int64
	keyWindow     int64
	keyExpiresAt  db.Time
}

// original is the object that a duplicate of the twin leads to.
func (t twin) original() string {
	if t.DuplicateOf != "" {
		return t.DuplicateOf
	}
	return t.id
}

// findTwins returns the objects of the same client that have the key or the reference
// of s, in order of arrival. It does not judge whether a key's window has ended.
func findTwins(r db.Reader, s *shared) ([]twin, error) {
	reference := s.reference()
	const selectTwins = `SELECT object_id, arrival, kind, fields_hash, duplicate_of, conflicts_with, cancel_requested_at,
		reference, taken_at, key_window, key_expires_at FROM shared_objects WHERE owner_id = $1 AND `
	rows := r.Query(`
		SELECT * FROM (`+selectTwins+`request_key = $2 AND box_id > 0 ORDER BY arrival DESC LIMIT $4) AS by_key
		UNION ALL
		SELECT * FROM (`+selectTwins+`reference = $3 AND reference <> '' ORDER BY arrival LIMIT $4) AS by_reference`,
		s.clientID, s.Key, reference, maxRivals)

	var twins []twin
	for row := range rows {
		var t twin
		var itsReference string
		err := row.Scan(&t.id, &t.arrival, &t.kind, &t.fieldsHash, &t.DuplicateOf, &t.ConflictsWith, &t.cancelRequestedAt,
			&itsReference, &t.takenAt, &t.keyWindow, &t.keyExpiresAt)
		if err != nil {
			return nil, err
		}
		t.sameReference = reference != "" && itsReference == reference
		twins = append(twins, t)
	}
	slices.SortFunc(twins, func(a, b twin) int { return cmp.Compare(a.arrival, b.arrival) })
	return twins, nil
}

// matches says whether the twin and s are two tries at one request. A key that a client
// has used again after its window makes no match.
func (t twin) matches(s *shared, steadyNow db.Time, proven bool) bool {
	// After a restore objects come back in any order, also the ones that had lost to s.
	if t.lostTo() == s.ID || proven && t.lostTo() != "" {
		return false
	}
	if t.sameReference {
		return true
	}
	// A key that is live now says nothing of an object that the office judged long ago.
	if !proven && t.keyExpiresAt > steadyNow {
		return true
	}
	// The windows are compared on the boxes' system clocks, and on the office's steady
	// clock. The first may be wrong, and the second misses some of the time that a box is off.
	onBoxes := overlap(t.takenAt+t.keyWindow, t.keyWindow, s.TakenAt+s.KeyWindow, s.KeyWindow)
	atOffice := overlap(int64(t.keyExpiresAt), t.keyWindow, int64(s.keyExpiresAt), s.KeyWindow)
	return onBoxes || atOffice
}

// overlap says whether each of two windows starts before the other ends.
func overlap(endA, lengthA, endB, lengthB int64) bool {
	return endA-lengthA < endB && endB-lengthB < endA
}
