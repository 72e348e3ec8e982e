package delivery

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/rs/zerolog"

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
	db         db.DB
	log        zerolog.Logger
	name, self string

	epoch, position int64
	rows            map[int64]undelivered // by seq
	lastError       string
	warned          bool

	// Not saved yet.
	sawWebPage bool
	read       events.Event // the latest
}

// undelivered is a row of that table.
type undelivered struct {
	seq, held  int64
	object, id string
	reason     string // empty if it has not been tried
}

// fence is true of the destination's row while this sender may build on what it
// knows. That ends with a takeover, a set --from, a remove, or a save that committed
// though it seemed to fail. It also ends if a failover loses the latest commits: new
// events may then get ids that the sender has already read past.
const fence = `name = $1 AND sender = $2 AND epoch = $3
	AND (position >= $4 OR EXISTS (SELECT 1 FROM events WHERE id = $4 AND created_at = $5))`

func (p *progress) fenced(more ...any) []any {
	return append([]any{p.name, p.self, p.epoch, p.read.Seq, p.read.CreatedAt}, more...)
}

// check returns errSuperseded if the fence is shut.
func (p *progress) check() error {
	err := p.db.QueryRow(`SELECT epoch FROM destinations WHERE `+fence, p.fenced()...).Scan(new(int64))
	if errors.Is(err, db.ErrNoRows) {
		return errSuperseded
	}
	return err
}

// load returns the queue that was saved, with all its retries due.
func (p *progress) load() (*queue, error) {
	var warning string
	err := p.db.QueryRow(`SELECT epoch, position, last_error, warning FROM destinations WHERE name = $1`,
		p.name).Scan(&p.epoch, &p.position, &p.lastError, &warning)
	all, rowsErr := readUndelivered(p.db, p.name)
	p.warned, p.read.Seq, p.rows = warning != "", p.position, map[int64]undelivered{}
	q := &queue{lines: map[string]*line{}, reached: p.position}
	for _, u := range all {
		p.rows[u.seq] = u
		q.add(u.object, pending{seq: u.seq, id: u.id}, trial{failed: u.reason != "", reason: u.reason, overtaken: int(u.held), held: u.held == 1})
	}
	return q, errors.Join(err, rowsErr, p.check()) // that the rows belong to that position
}

func readUndelivered(r db.Reader, name string) (all []undelivered, _ error) {
	for row := range r.Query(`SELECT e.id, e.object_id, e.type, u.error, u.held
		FROM undelivered u JOIN events e ON e.id = u.event_id WHERE u.destination = $1 ORDER BY u.event_id`, name) {
		var u undelivered
		var eventType string
		if err := row.Scan(&u.seq, &u.object, &eventType, &u.reason, &u.held); err != nil {
			return nil, err
		}
		u.id = events.ID(u.object, eventType)
		all = append(all, u)
	}
	return all, nil
}

// passed gives the events that q has passed and not delivered, and the latest of their errors.
func passed(q *queue) (rows map[int64]undelivered, lastError string) {
	rows = map[int64]undelivered{}
	for _, l := range q.lines {
		reason, held := l.reason, int64(0)
		if l.held {
			held = 1
		}
		for _, e := range l.events {
			if e.seq <= q.reached {
				rows[e.seq], reason, held = undelivered{e.seq, held, l.object, e.id, reason}, "", 0
			}
		}
	}
	if len(rows) > 0 {
		l := slices.MaxFunc(slices.Collect(maps.Values(q.lines)), func(a, b *line) int {
			return cmp.Or(a.failedAt.Compare(b.failedAt), cmp.Compare(a.reason, b.reason), cmp.Compare(a.seq(), b.seq()))
		})
		if l.failed {
			lastError = l.reason + " (event " + l.events[0].id + ")"
		}
	}
	return rows, lastError
}

// save stores the state of q, if that has changed.
func (p *progress) save(q *queue) error {
	rows, lastError := passed(q)
	warn := p.sawWebPage && !p.warned
	if q.reached == p.position && lastError == p.lastError && maps.Equal(rows, p.rows) && !warn {
		return p.check()
	}
	if err := p.db.Write(func(tx db.Tx) error { return p.write(tx, q.reached, lastError, rows, warn) }); err != nil {
		return err
	}
	for seq, u := range rows {
		if u.held > p.rows[seq].held {
			p.log.Warn().Str("event_id", u.id).Str("error", u.reason).Msg("events are held; orderd destination list shows them")
			break
		}
	}
	if warn {
		p.log.Warn().Msg(webPageWarning)
	}
	p.epoch, p.position, p.rows, p.lastError, p.warned = p.epoch+1, q.reached, rows, lastError, p.warned || warn
	return nil
}

// write leaves errors to the transaction, where the first one sticks.
func (p *progress) write(tx db.Tx, position int64, lastError string, rows map[int64]undelivered, warn bool) error {
	// The fence comes first, and locks the row against commands.
	ours, err := tx.ExecChanged(`UPDATE destinations SET epoch = epoch + 1, position = $6, last_error = $7 WHERE `+fence,
		p.fenced(position, lastError)...)
	if err != nil {
		return err
	}
	if !ours {
		return errSuperseded
	}
	if warn {
		_ = tx.Exec(`UPDATE destinations SET warning = $2 WHERE name = $1`, p.name, webPageWarning)
	}
	for seq := range p.rows {
		if _, still := rows[seq]; !still {
			_ = tx.Exec(`DELETE FROM undelivered WHERE event_id = $1 AND destination = $2`, seq, p.name)
		}
	}
	for seq, u := range rows {
		if was, known := p.rows[seq]; !known {
			_ = tx.Exec(`INSERT INTO undelivered (event_id, destination, error, held) VALUES ($1, $2, $3, $4)`, seq, p.name, u.reason, u.held)
		} else if u != was { // which does not bring back a row that was skipped meanwhile
			_ = tx.Exec(`UPDATE undelivered SET error = $3, held = $4 WHERE event_id = $1 AND destination = $2`, seq, p.name, u.reason, u.held)
		}
	}
	return err
}
