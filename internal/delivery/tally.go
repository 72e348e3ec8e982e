package delivery

import (
	"errors"

	"orderd/internal/db"
	"orderd/internal/events"
)

const (
	leastTally = 1000   // fewer events are cheaper to count for a list than to write down
	mostTally  = 10_000 // in one step, which requests may have to wait for
)

// tally counts more of a destination's backlog, in at most so many steps, so that
// a list need not. The column counted holds the number of events after position
// and up to counted_to, none of which retention may delete.
func tally(d db.DB, id int64, steps int) error {
	for range steps {
		var revision, from, newest int64
		err := d.QueryRow(`SELECT revision, counted_to, (SELECT coalesce(max(id), 0) FROM events)
			FROM destinations WHERE id = $1`, id).Scan(&revision, &from, &newest)
		if errors.Is(err, db.ErrNoRows) {
			return errSuperseded
		}
		if err != nil || newest-from < leastTally {
			return err
		}
		settled, err := events.Resolve(d, "now") // no event below it is yet to commit
		if err != nil {
			return err
		}
		var count, to int64
		err = d.QueryRow(`SELECT count(*), coalesce(max(id), $2) FROM (
			SELECT id FROM events WHERE id > $1 AND id <= $2 AND type <> '' ORDER BY id LIMIT $3) AS next`,
			from, settled, mostTally).Scan(&count, &to)
		if err != nil || to <= from {
			return err
		}
		err = d.Write(func(tx db.Tx) error {
			return tx.Exec(`UPDATE destinations SET counted = counted + $4, counted_to = $5
				WHERE id = $1 AND revision = $2 AND counted_to = $3`, id, revision, from, count, to)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
