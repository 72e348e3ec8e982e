package delivery

import (
	"errors"
	"maps"

	"orderd/internal/db"
	"orderd/internal/events"
)

const webPageWarning = "The receiver answered 2xx with a whole web page, as a captive portal or a maintenance page does, " +
	"and the event counts as delivered; name the true answer with --expect."

var errSuperseded = errors.New("the database no longer has what this sender started from")

// progress is what the database has of a sender's work.
//
// Retention relies on one rule: every event up to the position is delivered,
// unless it is in undelivered or given_up.
type progress struct {
	db   db.DB
	plan plan
	self string

	epoch, position    int64
	rows               map[int64]undelivered // by seq
	lastError, warning string

	// Not saved yet: whether anything has happened, and the last event read.
	changed, sawWebPage bool
	latestError         string
	read                int64
	readTime            db.Time
}

type undelivered struct {
	reason string // empty if it has not been tried
	held   int
}

// fence is true of the destination's row while this sender may build on what it
// knows. That ends with a takeover, a set --from, or a save that committed though
// it seemed to fail. It also ends if a failover loses the latest commits: new
// events may then get ids that the sender has already read past.
const fence = `name = $1 AND sender = $2 AND epoch = $3
	AND (position >= $4 OR EXISTS (SELECT 1 FROM events WHERE id = $4 AND created_at = $5))`

func (p *progress) fenced(more ...any) []any {
	return append([]any{p.plan.name, p.self, p.epoch, p.read, p.readTime}, more...)
}

// check returns errSuperseded if the fence is shut.
func (p *progress) check() error {
	err := p.db.QueryRow(`SELECT epoch FROM destinations WHERE `+fence, p.fenced()...).Scan(new(int64))
	if errors.Is(err, db.ErrNoRows) {
		return errSuperseded
	}
	return err
}

// loadProgress also returns the queue that was saved, with all its retries due.
func loadProgress(d db.DB, of plan, self string) (*progress, *queue, error) {
	p := &progress{db: d, plan: of, self: self, rows: map[int64]undelivered{}}
	err := d.QueryRow(`SELECT epoch, position, last_error, warning FROM destinations WHERE name = $1`,
		of.name).Scan(&p.epoch, &p.position, &p.lastError, &p.warning)
	if err != nil {
		return nil, nil, err
	}
	p.latestError, p.read, p.changed = p.lastError, p.position, true
	all, err := readUndelivered(d, of.name)
	q := &queue{lines: map[string]*line{}, reached: p.position}
	for _, u := range all {
		p.rows[u.seq] = u.undelivered
		q.add(u.object, u.pending, trial{failed: u.reason != "", reason: u.reason, held: u.held == 1})
	}
	return p, q, errors.Join(err, p.check()) // that the rows belong to that position
}

type undeliveredEvent struct {
	object string
	pending
	undelivered
}

func readUndelivered(r db.Reader, name string) (all []undeliveredEvent, _ error) {
	for row := range r.Query(`SELECT e.id, e.object_id, e.type, u.error, u.held
		FROM undelivered u JOIN events e ON e.id = u.event_id WHERE u.destination = $1 ORDER BY u.event_id`, name) {
		var u undeliveredEvent
		var eventType string
		if err := row.Scan(&u.seq, &u.object, &eventType, &u.reason, &u.held); err != nil {
			return nil, err
		}
		u.id = events.ID(u.object, eventType)
		all = append(all, u)
	}
	return all, nil
}

func (p *progress) note(id string, o outcome) {
	p.changed, p.sawWebPage = true, p.sawWebPage || o.webPage
	if o.verdict != delivered {
		p.latestError = o.reason + " (event " + id + ")"
	}
}

// passed gives the events that q has passed and not delivered.
func passed(q *queue) (rows map[int64]undelivered, failing bool) {
	rows = map[int64]undelivered{}
	for _, l := range q.lines {
		u := undelivered{reason: l.reason}
		if failing = failing || l.failed; l.held {
			u.held = 1
		}
		for _, e := range l.events {
			if e.seq <= q.reached {
				rows[e.seq], u = u, undelivered{}
			}
		}
	}
	return rows, failing
}

// news is what a save has stored for the first time.
type news struct {
	held    int
	warning bool
}

// save stores the state of q, if that has changed. If not, and the row was last
// seen with another epoch, it checks the fence.
func (p *progress) save(q *queue, seenEpoch int64) (n news, _ error) {
	if !p.changed && seenEpoch == p.epoch {
		return n, nil
	}
	rows, failing := passed(q)
	if !failing {
		p.latestError = ""
	}
	n.warning = p.sawWebPage && p.warning == ""
	if q.reached == p.position && p.latestError == p.lastError && maps.Equal(rows, p.rows) && !n.warning {
		p.changed = false
		return n, p.check()
	}
	if err := p.db.Write(func(tx db.Tx) error { return p.write(tx, q.reached, rows, n.warning) }); err != nil {
		return news{}, err
	}
	for seq, u := range rows {
		n.held += max(0, u.held-p.rows[seq].held)
	}
	if n.warning {
		p.warning = webPageWarning
	}
	p.epoch, p.position, p.rows, p.lastError, p.changed = p.epoch+1, q.reached, rows, p.latestError, false
	return n, nil
}

// write leaves errors to the transaction, where the first one sticks.
func (p *progress) write(tx db.Tx, position int64, rows map[int64]undelivered, warn bool) error {
	name := p.plan.name
	// The fence comes first, and locks the row against commands.
	err := tx.MustChange(errSuperseded, `UPDATE destinations SET epoch = epoch + 1, position = $6, last_error = $7 WHERE `+fence,
		p.fenced(position, p.latestError)...)
	if warn {
		_ = tx.Exec(`UPDATE destinations SET warning = $2 WHERE name = $1`, name, webPageWarning)
	}
	for seq := range p.rows {
		if _, still := rows[seq]; !still {
			_ = tx.Exec(`DELETE FROM undelivered WHERE event_id = $1 AND destination = $2`, seq, name)
		}
	}
	for seq, u := range rows {
		if was, known := p.rows[seq]; !known {
			_ = tx.Exec(`INSERT INTO undelivered (event_id, destination, error, held) VALUES ($1, $2, $3, $4)`, seq, name, u.reason, u.held)
		} else if u != was { // which does not bring back a row that was skipped meanwhile
			_ = tx.Exec(`UPDATE undelivered SET error = $3, held = $4 WHERE event_id = $1 AND destination = $2`, seq, name, u.reason, u.held)
		}
	}
	return err
}
