package resource

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"orderd/internal/db"
	"orderd/internal/events"
)

// EventIDs is the column event_ids: the ids of all of an object's events, deleted
// ones too, with spaces between.
type EventIDs string

// All returns them in order.
func (text EventIDs) All() (ids []int64) {
	for field := range strings.FieldsSeq(string(text)) {
		id, _ := strconv.ParseInt(field, 10, 64)
		ids = append(ids, id)
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// History returns the events of an object that are still kept, oldest first.
func (k Kind) History(r db.Reader, id string) (kept []events.Event, _ error) {
	var ids EventIDs
	if err := r.QueryRow(`SELECT event_ids FROM `+k.Table+` WHERE id = $1`, id).Scan(&ids); errors.Is(err, db.ErrNoRows) {
		return nil, k.notFound()
	} else if err != nil {
		return nil, err
	}
	for _, seq := range ids.All() {
		if e, err := events.Get(r, seq); err == nil && e.ObjectID == id {
			kept = append(kept, e)
		} else if err != nil && !errors.Is(err, db.ErrNoRows) {
			return nil, err
		}
	}
	return kept, nil
}
