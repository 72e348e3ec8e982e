package delivery

import (
	"errors"
	"fmt"
	"maps"

	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/events"
)

const webPageWarning = "The receiver answered 2xx with a whole web page, as a captive portal or a maintenance page does, " +
	"and the event counts as delivered; name the true answer with --expect."

var errSuperseded = errors.New("the database no longer has what this sender started from")

// progress saves a sender's work in the database.
//
// Retention relies on one invariant: every event up to the position is delivered,
// unless it is in the table undelivered or given_up.
type progress struct {
	db   db.DB
	log  zerolog.Logger
	name string // of the destination
	self string // this server's identity

	epoch int64
	saved checkpoint

	// These two are not saved yet.
	sawWebPage bool
	lastRead   events.Event
}

// checkpoint is what a save stores.
type checkpoint struct {
	position  int64
	rows      map[int64]undelivered // by seq
	lastError string
	warned    bool // of a web page
}

func (c checkpoint) equal(other checkpoint) bool {
	return c.position == other.position &&
		c.lastError == other.lastError &&
		c.warned == other.warned &&
		maps.Equal(c.rows, other.rows)
}

// undelivered is a row of the table of that name.
type undelivered struct {
	seq      int64
	objectID string
	eventID  string
	reason   string // empty if it has not been tried
	held     bool
}

// fence is true of the destination's row while this sender may build on what it
// knows. The epoch is a fencing token. The fence closes at a takeover, a set --from,
// a remove, or a save that committed though it seemed to fail. It also closes if a
// failover loses the latest commits: new events may then get ids that the sender has
// already read past.
const fence = `name = $1 AND sender = $2 AND epoch = $3
	AND (position >= $4 OR EXISTS (SELECT 1 FROM events WHERE id = $4 AND created_at = $5))`

// fenceArgs returns the arguments of fence, followed by more.
func (p *progress) fenceArgs(more ...any) []any {
	args := []any{p.name, p.self, p.epoch, p.lastRead.Seq, p.lastRead.CreatedAt}
	return append(args, more...)
}

// checkFence returns errSuperseded if the fence has closed.
func (p *progress) checkFence() error {
	var epoch int64
	err := p.db.QueryRow(`SELECT epoch FROM destinations WHERE `+fence, p.fenceArgs()...).Scan(&epoch)
	if errors.Is(err, db.ErrNoRows) {
		return errSuperseded
	}
	return err
}

// load returns the queue that was saved. All its events start as untried, which is
// how a command or a restart retries them at once.
func (p *progress) load() (*queue, error) {
	var warning string
	err := p.db.QueryRow(`SELECT epoch, position, last_error, warning FROM destinations WHERE name = $1`,
		p.name).Scan(&p.epoch, &p.saved.position, &p.saved.lastError, &warning)
	if errors.Is(err, db.ErrNoRows) {
		return nil, errSuperseded
	}
	if err != nil {
		return nil, err
	}
	p.saved.warned = warning != ""
	p.lastRead.Seq = p.saved.position

	rows, err := readUndelivered(p.db, p.name)
	if err != nil {
		return nil, err
	}
	// If the epoch is still the same, the rows belong to the position read above.
	if err := p.checkFence(); err != nil {
		return nil, err
	}

	q := newQueue(p.saved.position)
	p.saved.rows = map[int64]undelivered{}
	for _, row := range rows {
		p.saved.rows[row.seq] = row
		o := q.add(row.objectID, pending{seq: row.seq, id: row.eventID})
		if len(o.events) == 1 {
			o.reason = row.reason
			o.held = row.held
		}
	}
	return q, nil
}

// readUndelivered returns a destination's rows, oldest first.
func readUndelivered(r db.Reader, name string) ([]undelivered, error) {
	var all []undelivered
	for row := range r.Query(`SELECT e.id, e.object_id, e.type, u.error, u.held
		FROM undelivered u JOIN events e ON e.id = u.event_id WHERE u.destination = $1 ORDER BY u.event_id`, name) {
		var u undelivered
		var eventType string
		var held int64
		if err := row.Scan(&u.seq, &u.objectID, &eventType, &u.reason, &held); err != nil {
			return nil, err
		}
		u.eventID = events.ID(u.objectID, eventType)
		u.held = held == 1
		all = append(all, u)
	}
	return all, nil
}

// undeliveredIn returns the pending events of q up to its position.
func undeliveredIn(q *queue) map[int64]undelivered {
	rows := map[int64]undelivered{}
	for _, o := range q.objects {
		for i, e := range o.events {
			if e.seq > q.reached {
				break
			}
			row := undelivered{seq: e.seq, objectID: o.id, eventID: e.id}
			if i == 0 {
				row.reason = o.reason
				row.held = o.held
			}
			rows[e.seq] = row
		}
	}
	return rows
}

// lastErrorIn describes the latest failure in q, or returns "" if no event is failing.
func lastErrorIn(q *queue) string {
	var latest *object
	for _, o := range q.objects {
		if o.reason != "" && (latest == nil || failedLater(o, latest)) {
			latest = o
		}
	}
	if latest == nil {
		return ""
	}
	text := fmt.Sprintf("%s (event %s)", latest.reason, latest.events[0].id)
	if q.full() {
		text += "; " + queueFullNotice()
	}
	return text
}

// failedLater breaks ties by seq, so that the same state always gives the same error.
func failedLater(a, b *object) bool {
	if a.lastFailedAt.Equal(b.lastFailedAt) {
		return a.seq() > b.seq()
	}
	return a.lastFailedAt.After(b.lastFailedAt)
}

// save stores the state of q, if that has changed. It returns errSuperseded if the
// fence has closed.
func (p *progress) save(q *queue) error {
	next := checkpoint{
		position:  q.reached,
		rows:      undeliveredIn(q),
		lastError: lastErrorIn(q),
		warned:    p.saved.warned || p.sawWebPage,
	}
	if next.equal(p.saved) {
		return p.checkFence()
	}
	err := p.db.Write(func(tx db.Tx) error { return p.write(tx, next) })
	if err != nil {
		return err
	}
	p.logNews(next)
	p.epoch++
	p.saved = next
	return nil
}

func (p *progress) write(tx db.Tx, next checkpoint) error {
	// The fence comes first, and locks the row against commands.
	ours, err := tx.ExecChanged(`UPDATE destinations SET epoch = epoch + 1, position = $6, last_error = $7 WHERE `+fence,
		p.fenceArgs(next.position, next.lastError)...)
	if err != nil {
		return err
	}
	if !ours {
		return errSuperseded
	}
	if next.warned && !p.saved.warned {
		if err := tx.Exec(`UPDATE destinations SET warning = $2 WHERE name = $1`, p.name, webPageWarning); err != nil {
			return err
		}
	}
	for seq := range p.saved.rows {
		if _, stillPending := next.rows[seq]; stillPending {
			continue
		}
		if err := tx.Exec(`DELETE FROM undelivered WHERE event_id = $1 AND destination = $2`, seq, p.name); err != nil {
			return err
		}
	}
	for _, row := range next.rows {
		if err := p.writeRow(tx, row); err != nil {
			return err
		}
	}
	return nil
}

// writeRow inserts a new row or updates a changed one. An upsert would bring back a
// row that an operator has skipped meanwhile.
func (p *progress) writeRow(tx db.Tx, row undelivered) error {
	old, known := p.saved.rows[row.seq]
	if known && row == old {
		return nil
	}
	var held int64
	if row.held {
		held = 1
	}
	if known {
		return tx.Exec(`UPDATE undelivered SET error = $3, held = $4 WHERE event_id = $1 AND destination = $2`,
			row.seq, p.name, row.reason, held)
	}
	return tx.Exec(`INSERT INTO undelivered (event_id, destination, error, held) VALUES ($1, $2, $3, $4)`,
		row.seq, p.name, row.reason, held)
}

// logNews logs what next has that the last save had not.
func (p *progress) logNews(next checkpoint) {
	if next.warned && !p.saved.warned {
		p.log.Warn().Msg(webPageWarning)
	}
	for seq, row := range next.rows {
		if row.held && !p.saved.rows[seq].held {
			p.log.Warn().Str("event_id", row.eventID).Str("error", row.reason).Msg("events are held; orderd destination list shows them")
			return
		}
	}
}
