package office

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"orderd/internal/db"
	"orderd/internal/resource"
)

// history numbers the changes that one transaction makes to a box's objects. Every
// such transaction holds the box's lock, so the numbers commit in order, on
// PostgreSQL too, and a cursor cannot pass one that has yet to commit.
type history struct {
	tx     db.Tx
	boxID  int64
	newest position
	last   int64 // the last number given out
}

var errRestored = errors.New("the office does not know the box's position")

// lockHistory fails with errRestored unless the history has the position known.
func lockHistory(tx db.Tx, boxID int64, known position) (*history, error) {
	if err := tx.Lock("box/" + strconv.FormatInt(boxID, 10)); err != nil {
		return nil, err
	}
	newest, err := newestAfter(tx, boxID, known)
	if err != nil {
		return nil, err
	}
	return &history{tx: tx, boxID: boxID, newest: newest, last: newest.Number}, nil
}

func (h *history) nextNumber() int64 {
	h.last++
	return h.last
}

// finish adds a position for the changes, if there were any, and returns the newest.
func (h *history) finish() (position, error) {
	if h.last == h.newest.Number {
		return h.newest, nil
	}
	p := position{Number: h.last, Stamp: rand.Int64N(1 << 53)} // which any JSON reader holds exactly
	h.tx.Notify()
	err := h.tx.Exec(`INSERT INTO box_history (box_id, change_number, stamp) VALUES ($1, $2, $3)`, h.boxID, p.Number, p.Stamp)
	return p, err
}

// newestAfter returns a box's newest position. It fails with errRestored if known is
// not in the same history. Every history has the zero position.
func newestAfter(r db.Reader, boxID int64, known position) (position, error) {
	var newest position
	var found int64
	err := r.QueryRow(`
		SELECT change_number, stamp, (SELECT count(*) FROM box_history WHERE box_id = $1 AND change_number = $2 AND stamp = $3)
		FROM box_history WHERE box_id = $1 ORDER BY change_number DESC LIMIT 1`,
		boxID, known.Number, known.Stamp).Scan(&newest.Number, &newest.Stamp, &found)
	if err != nil && !errors.Is(err, db.ErrNoRows) {
		return position{}, err
	}
	if found == 0 && known != (position{}) {
		return position{}, errRestored
	}
	return newest, nil
}

// maxScan bounds how many changes one request looks through.
const maxScan = 5000

// dueChanges selects the objects that a box has to be sent: those that changed from $2
// to $3. If that was before the box's start $4, it must still have a use for them.
func dueChanges(kind resource.Kind) string {
	return `WHERE box_id = $1 AND box_id > 0 AND change_number > $2 AND change_number <= $3
		AND (change_number > $4 OR wanted_until > now_ms() OR ` + isUnfinished(kind) + `)`
}

// isUnfinished is a condition on the status of a kind's objects.
func isUnfinished(kind resource.Kind) string {
	var unfinished []string
	for _, status := range kind.Lifecycle.Statuses() {
		if !kind.Lifecycle.Finished(status) {
			unfinished = append(unfinished, "'"+status+"'")
		}
	}
	return `status IN (` + strings.Join(unfinished, ", ") + `)`
}

// changes is what one answer tells a box.
type changes struct {
	objects []*shared // oldest change first
	damaged []string  // the ids of those that cannot be read, which must hold up no other
	cursor  int64     // the cursor that follows them all
}

// changesAfter returns the objects that changed after from.Cursor. It leaves out the
// changes that are already answered.
func (all Kinds) changesAfter(r db.Reader, boxID int64, from place, maxBytes int, answered map[int64]bool) (changes, error) {
	end, count, err := all.fittingChanges(r, boxID, from, maxBytes, answered)
	if err != nil {
		return changes{}, err
	}
	due := changes{cursor: end}
	if count == 0 {
		return due, nil
	}
	for _, kind := range all {
		for row := range r.Query(selectShared(kind)+dueChanges(kind), boxID, from.Cursor, end, from.Start) {
			s, err := scanShared(kind, row)
			if damage, ok := errors.AsType[damagedError](err); ok {
				due.damaged = append(due.damaged, damage.objectID)
				continue
			}
			if err != nil {
				return changes{}, err
			}
			if !answered[s.change] {
				due.objects = append(due.objects, s)
			}
		}
	}
	slices.SortFunc(due.objects, func(a, b *shared) int { return cmp.Compare(a.change, b.change) })
	return due, nil
}

// fittingChanges reads only sizes, to find the change at which one answer is full.
// It returns that change's number, and how many objects there are up to it.
func (all Kinds) fittingChanges(r db.Reader, boxID int64, from place, maxBytes int, answered map[int64]bool) (int64, int, error) {
	type change struct {
		number int64
		size   int
	}
	end := min(from.Newest.Number, from.Cursor+maxScan)
	if end == from.Cursor {
		return end, 0, nil
	}
	var changes []change
	for _, kind := range all {
		query := `SELECT change_number, octet_length(metadata) + octet_length(reason)` + joined(kind) + dueChanges(kind)
		for row := range r.Query(query, boxID, from.Cursor, end, from.Start) {
			var c change
			if err := row.Scan(&c.number, &c.size); err != nil {
				return 0, 0, err
			}
			if !answered[c.number] {
				changes = append(changes, c)
			}
		}
	}
	slices.SortFunc(changes, func(a, b change) int { return cmp.Compare(a.number, b.number) })

	total := 0
	for i, c := range changes {
		total += recordOverhead + c.size
		if i > 0 && (total > maxBytes || i == maxBatchObjects) {
			return c.number - 1, i, nil
		}
	}
	return end, len(changes), nil
}
