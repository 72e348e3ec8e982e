package delivery

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"

	"orderd/internal/db"
)

var errSuperseded = errors.New("the destination has another sender or position now, or is gone")

// progress is what the database has of a sender's work.
//
// Retention relies on one rule: every event up to the position is delivered,
// unless it has a row in undelivered.
type progress struct {
	db   db.DB
	plan plan
	self string

	position  int64
	rows      map[int64]undelivered // by seq; without the skipped
	lastError string

	latestError string // not yet saved
}

type undelivered struct {
	object, webhookID string
	failure           string // empty if it has not been tried
	held              int64
}

func loadProgress(d db.DB, plan plan, self string) (*progress, error) {
	p := &progress{db: d, plan: plan, self: self, rows: map[int64]undelivered{}}
	for row := range d.Query(`SELECT event_id, object_id, webhook_id, error, held FROM undelivered
		WHERE destination_id = $1 AND skipped = 0`, plan.id) {
		var seq int64
		var u undelivered
		if err := row.Scan(&seq, &u.object, &u.webhookID, &u.failure, &u.held); err != nil {
			return nil, err
		}
		p.rows[seq] = u
	}
	// Last, and fenced, so the rows that were read belong to this position.
	err := d.QueryRow(`SELECT position, last_error FROM destinations WHERE id = $1 AND sender = $2 AND epoch = $3`,
		plan.id, self, plan.epoch).Scan(&p.position, &p.lastError)
	if errors.Is(err, db.ErrNoRows) {
		err = errSuperseded
	}
	p.latestError = p.lastError
	return p, err
}

// resume makes the schedule that was saved, with all its retries due at once.
func (p *progress) resume(random *rand.Rand) *schedule {
	s := newSchedule(p.position, random)
	for _, seq := range slices.Sorted(maps.Keys(p.rows)) {
		u := p.rows[seq]
		s.add(u.object, pending{seq: seq, id: u.webhookID}, trial{failure: u.failure, held: u.held == 1})
	}
	return s
}

// rowsOf gives the events that s has passed and not delivered.
func rowsOf(s *schedule) map[int64]undelivered {
	rows := map[int64]undelivered{}
	for _, l := range s.lines {
		for i, e := range l.events {
			u := undelivered{object: l.object, webhookID: e.id}
			if i == 0 {
				if u.failure = l.failure; l.held {
					u.held = 1
				}
			}
			if e.seq <= s.reached {
				rows[e.seq] = u
			}
		}
	}
	return rows
}

// save stores the state of s, if that has changed, and returns the events that
// are newly held.
func (p *progress) save(s *schedule) (newlyHeld []undelivered, _ error) {
	rows := rowsOf(s)
	if s.failing == 0 {
		p.latestError = ""
	}
	if s.reached == p.position && p.latestError == p.lastError && maps.Equal(rows, p.rows) {
		return nil, nil
	}
	if err := p.db.Write(func(tx db.Tx) error { return p.write(tx, s.reached, rows) }); err != nil {
		// It may have committed all the same, so the next save must write or delete
		// each row that this one touched.
		for seq, u := range rows {
			if p.rows[seq] != u {
				p.rows[seq] = undelivered{}
			}
		}
		return nil, err
	}
	for seq, u := range rows {
		if u.held > p.rows[seq].held {
			newlyHeld = append(newlyHeld, u)
		}
	}
	p.position, p.rows, p.lastError = s.reached, rows, p.latestError
	return newlyHeld, nil
}

func (p *progress) write(tx db.Tx, position int64, rows map[int64]undelivered) error {
	// The fence comes first, and locks the row against commands. It also keeps
	// the tally true.
	err := tx.MustChange(errSuperseded, `
		UPDATE destinations SET position = $4, last_error = $5,
			counted = CASE WHEN counted_to <= $4 THEN 0 ELSE counted - (
				SELECT count(*) FROM events WHERE id > destinations.position AND id <= $4 AND type <> '') END,
			counted_to = CASE WHEN counted_to <= $4 THEN $4 ELSE counted_to END
		WHERE id = $1 AND sender = $2 AND epoch = $3 AND position <= $4`,
		p.plan.id, p.self, p.plan.epoch, position, p.latestError)
	// A row that was skipped meanwhile stays skipped.
	for seq := range p.rows {
		if _, still := rows[seq]; !still && err == nil {
			err = tx.Exec(`DELETE FROM undelivered WHERE destination_id = $1 AND event_id = $2 AND skipped = 0`, p.plan.id, seq)
		}
	}
	for seq, u := range rows {
		if u != p.rows[seq] && err == nil {
			err = tx.Exec(`
				INSERT INTO undelivered (destination_id, event_id, object_id, webhook_id, error, held, skipped)
				VALUES ($1, $2, $3, $4, $5, $6, 0)
				ON CONFLICT (destination_id, event_id) DO UPDATE SET error = excluded.error, held = excluded.held`,
				p.plan.id, seq, u.object, u.webhookID, u.failure, u.held)
		}
	}
	return err
}
