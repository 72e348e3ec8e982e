package office

import (
	"errors"

	"orderd/internal/db"
)

// queued is a row of a box's outbox, as it was when a request was made.
type queued struct {
	arrival int64
	version int64 // which each further change to the object raises
	id      string
}

// entry is a row of the outbox, with its object.
type entry struct {
	*shared
	row queued
}

// enqueue puts an object in the outbox. One that is there already keeps its turn.
func enqueue(tx db.Tx, id string) error {
	return tx.Exec(`
		INSERT INTO outbox (arrival, version, refusal) SELECT arrival, 1, '' FROM shared_objects WHERE object_id = $1 AND box_id = $2
		ON CONFLICT (arrival) DO UPDATE SET version = version + 1, refusal = ''`, id, thisBox)
}

// enqueueAll offers a restored office all that it once had. An object without a proof is
// in the outbox anyway, or was invalid.
func enqueueAll(tx db.Tx) error {
	return tx.Exec(`
		INSERT INTO outbox (arrival, version, refusal) SELECT arrival, 1, '' FROM shared_objects WHERE box_id = $1 AND proof <> ''
		ON CONFLICT (arrival) DO UPDATE SET refusal = ''`, thisBox)
}

// moveToFront renumbers an object that has come down, so that a restored office hears of
// it before any that is waiting. One of those may be a retry of it, and must not be
// taken for the original.
func moveToFront(tx db.Tx, id string) error {
	return tx.Exec(`
		UPDATE shared_objects SET arrival = (SELECT min(arrival) FROM shared_objects) - 1
		WHERE object_id = $1 AND EXISTS (SELECT 1 FROM outbox)`, id)
}

// dequeue removes the row, unless its object has changed since it was read.
func (q queued) dequeue(tx db.Tx) error {
	return tx.Exec(`DELETE FROM outbox WHERE arrival = $1 AND version = $2`, q.arrival, q.version)
}

// setAside keeps an object that cannot be delivered from being sent in a loop, or
// holding up the others. It still counts as waiting.
func (q queued) setAside(tx db.Tx, cause string) error {
	return q.refuse(tx, q.id+" waits here: "+cause)
}

func (q queued) refuse(tx db.Tx, refusal string) error {
	return tx.Exec(`UPDATE outbox SET refusal = $3 WHERE arrival = $1 AND version = $2`, q.arrival, q.version, refusal)
}

// noRoom is the refusal of a postponed entry. It is short, since it is stored with each.
const noRoom = "the disk is full"

// postpone sets aside an entry that the office has answered with a status for which the
// box has no room. The entries behind it can then be sent.
func (q queued) postpone(tx db.Tx) error { return q.refuse(tx, noRoom) }

// resumePostponed has the postponed entries sent again. It writes nothing if there are none.
func resumePostponed(d db.DB) error {
	const postponed = ` WHERE refusal = $1 AND refusal <> ''` // the second condition is that of the index
	var found int64
	err := d.QueryRow(`SELECT EXISTS (SELECT 1 FROM outbox`+postponed+`)`, noRoom).Scan(&found)
	if err != nil || found == 0 {
		return err
	}
	return d.Write(func(tx db.Tx) error { return tx.Exec(`UPDATE outbox SET refusal = ''`+postponed, noRoom) })
}

func retryRefused(tx db.Tx) error {
	return tx.Exec(`UPDATE outbox SET refusal = '' WHERE refusal <> ''`)
}

// firstRefusal returns why an entry has been set aside, or "" if none has.
func firstRefusal(r db.Reader) (string, error) {
	var refusal string
	err := r.QueryRow(`SELECT refusal FROM outbox WHERE refusal <> '' ORDER BY refusal LIMIT 1`).Scan(&refusal)
	if errors.Is(err, db.ErrNoRows) {
		return "", nil
	}
	return refusal, err
}

func countWaiting(r db.Reader) (int64, error) {
	var count int64
	err := r.QueryRow(`SELECT count(*) FROM outbox`).Scan(&count)
	return count, err
}

// readQueue returns the rows that are to be sent next, oldest first.
func readQueue(r db.Reader, limit int) ([]queued, error) {
	rows := r.Query(`
		SELECT arrival, version, coalesce(object_id, 'an object')
		FROM outbox LEFT JOIN shared_objects USING (arrival)
		WHERE refusal = '' ORDER BY arrival LIMIT $1`, limit)
	var queue []queued
	for row := range rows {
		var q queued
		if err := row.Scan(&q.arrival, &q.version, &q.id); err != nil {
			return nil, err
		}
		queue = append(queue, q)
	}
	return queue, nil
}

// nextBatch returns the oldest entries that fit in maxBytes, and at least one if there is any.
func (all Kinds) nextBatch(d db.DB, maxBytes int) ([]entry, error) {
	queue, err := readQueue(d, min(maxBytes/recordOverhead+1, maxBatchObjects))
	if err != nil {
		return nil, err
	}

	// Each object is read after its version, so it has all the changes that the version counts.
	var batch []entry
	size := 0
	for _, q := range queue {
		s, err := all.find(d, thisBox, q.id)
		if err != nil && !isDamage(err) {
			return nil, err
		}
		if s == nil {
			err := d.Write(func(tx db.Tx) error { return q.setAside(tx, "it is damaged, or has been deleted by hand") })
			if err != nil {
				return nil, err
			}
			continue
		}
		size += s.record(0).size()
		if len(batch) > 0 && size > maxBytes {
			break
		}
		batch = append(batch, entry{shared: s, row: q})
	}
	return batch, nil
}

// offer returns the record that is sent for an entry.
func (all Kinds) offer(r db.Reader, e entry, steadyNow db.Time) (record, error) {
	rec := e.record(steadyNow)
	if e.DuplicateOf == "" || rec.CancelRequestedAt == 0 {
		return rec, nil
	}
	// A duplicate's cancel is settled once its original is finished. Sent again, it could
	// reach a restored office before the news that the original was filled.
	original, err := all.original(r, e.shared)
	if isDamage(err) {
		return rec, nil
	}
	if err != nil {
		return record{}, err
	}
	if original.DuplicateOf == "" && original.finished() {
		rec.CancelRequestedAt = 0
	}
	return rec, nil
}
