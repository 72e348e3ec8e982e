package delivery

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"

	"orderd/internal/db"
)

var errSuperseded = errors.New("the database no longer has what this sender started from")

// progress is what the database has of a sender's work.
//
// Retention relies on one rule: every event up to the position is delivered,
// unless it has a row in undelivered.
type progress struct {
	db   db.DB
	id   int64
	self string

	epoch     int64 // counts saves, and moves of the position by an operator
	position  int64
	rows      map[int64]undelivered // by seq; without the skipped
	lastError string

	// Not saved: the latest failure, and the latest event read from the feed.
	latestError string
	read        int64
	readTime    db.Time
}

// fence is true of the destination's row while this sender may build on what it
// knows. That ends with a takeover, a set --from, or a save that committed though
// it seemed to fail. It also ends if a failover loses the latest commits: new
// events may then get ids that the sender has already read past.
const fence = `id = $1 AND sender = $2 AND epoch = $3
	AND (position >= $4 OR EXISTS (SELECT 1 FROM events WHERE id = $4 AND created_at = $5))`

func (p *progress) fenced(more ...any) []any {
	return append([]any{p.id, p.self, p.epoch, p.read, p.readTime}, more...)
}

// check returns errSuperseded if the fence is shut.
func (p *progress) check() error {
	err := p.db.QueryRow(`SELECT id FROM destinations WHERE `+fence, p.fenced()...).Scan(new(int64))
	if errors.Is(err, db.ErrNoRows) {
		return errSuperseded
	}
	return err
}

type undelivered struct {
	object, webhookID string
	failure           string // empty if it has not been tried
	held              int64
}

func loadProgress(d db.DB, id int64, self string) (*progress, error) {
	p := &progress{db: d, id: id, self: self, rows: map[int64]undelivered{}}
	err := d.QueryRow(`SELECT epoch, position, last_error FROM destinations WHERE id = $1`, id).Scan(&p.epoch, &p.position, &p.lastError)
	if err != nil {
		return nil, err
	}
	p.latestError, p.read = p.lastError, p.position
	for row := range d.Query(`SELECT event_id, object_id, webhook_id, error, held FROM undelivered
		WHERE destination_id = $1 AND skipped = 0`, id) {
		var seq int64
		var u undelivered
		if err := row.Scan(&seq, &u.object, &u.webhookID, &u.failure, &u.held); err != nil {
			return nil, err
		}
		p.rows[seq] = u
	}
	return p, p.check() // that the rows belong to that position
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
		return nil, p.check()
	}
	if err := p.db.Write(func(tx db.Tx) error { return p.write(tx, s.reached, rows) }); err != nil {
		return nil, err
	}
	for seq, u := range rows {
		if u.held > p.rows[seq].held {
			newlyHeld = append(newlyHeld, u)
		}
	}
	p.epoch, p.position, p.rows, p.lastError = p.epoch+1, s.reached, rows, p.latestError
	return newlyHeld, nil
}

func (p *progress) write(tx db.Tx, position int64, rows map[int64]undelivered) error {
	// The fence comes first, and locks the row against commands. It also keeps
	// the tally true.
	err := tx.MustChange(errSuperseded, `
		UPDATE destinations SET epoch = epoch + 1, position = $6, last_error = $7,
			counted = CASE WHEN counted_to <= $6 THEN 0 ELSE counted - (
				SELECT count(*) FROM events WHERE id > destinations.position AND id <= $6 AND type <> '') END,
			counted_to = CASE WHEN counted_to <= $6 THEN $6 ELSE counted_to END
		WHERE `+fence, p.fenced(position, p.latestError)...)
	// A row that was skipped meanwhile stays skipped.
	for seq := range p.rows {
		if _, still := rows[seq]; !still && err == nil {
			err = tx.Exec(`DELETE FROM undelivered WHERE destination_id = $1 AND event_id = $2 AND skipped = 0`, p.id, seq)
		}
	}
	for seq, u := range rows {
		if u != p.rows[seq] && err == nil {
			err = tx.Exec(`
				INSERT INTO undelivered (destination_id, event_id, object_id, webhook_id, error, held, skipped)
				VALUES ($1, $2, $3, $4, $5, $6, 0)
				ON CONFLICT (destination_id, event_id) DO UPDATE SET error = excluded.error, held = excluded.held`,
				p.id, seq, u.object, u.webhookID, u.failure, u.held)
		}
	}
	return err
}
