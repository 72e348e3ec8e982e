package office

import (
	"context"
	"errors"

	"github.com/rs/zerolog"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/gate"
	"orderd/internal/problem"
)

// Parser reads a body as a client's is read, and returns its fingerprint too.
type Parser func(body []byte) (*fields.Body, string, error)

// Office answers the requests of boxes. It has no job of its own, and costs nothing
// while no box calls.
type Office struct {
	db      db.DB
	kinds   Kinds
	parse   Parser
	log     zerolog.Logger
	turns   *turns
	waiters *waiters
}

// New makes the office's end.
func New(d db.DB, kinds Kinds, parse Parser, log zerolog.Logger) *Office {
	return &Office{db: d, kinds: kinds, parse: parse, log: log, turns: newTurns(), waiters: newWaiters(d)}
}

// Call is one POST /sync.
type Call struct {
	Box         auth.Identity
	AcceptsGzip bool

	// Read returns the request's body, of at most MaxRequestBytes.
	Read func() (Message, error)

	// Recheck fails if the box's token has been revoked during a wait.
	Recheck func() error
}

// exchange is the work on one call.
type exchange struct {
	*Office
	box     auth.Identity
	secret  secret
	request request
	answer  answer

	answered map[int64]bool // the changes that answer.Results already tell of
}

// Sync answers a box. If nothing goes up and nothing has changed, it waits for a
// change (a long poll), until the box's wait is over or ctx ends.
func (o *Office) Sync(ctx context.Context, c Call) (Message, error) {
	x := &exchange{Office: o, box: c.Box, answered: map[int64]bool{}}
	if err := x.receive(ctx, c); err != nil {
		return Message{}, err
	}
	if x.shouldWait() {
		o.waiters.wait(ctx, c.Box.ID, x.answer.Newest.Number, min(seconds(x.request.Wait), maxWait))
		if err := c.Recheck(); err != nil {
			return Message{}, err
		}
	}
	return x.reply(ctx, c)
}

// receive reads the request, and stores its objects.
func (x *exchange) receive(ctx context.Context, c Call) error {
	leave, err := x.turns.enter(c.Box.ID)
	if err != nil {
		return err
	}
	defer leave()
	message, err := c.Read()
	if err != nil {
		return err
	}
	return x.turns.run(ctx, c.Box.ID, func() error {
		if err := x.begin(message); err != nil {
			return err
		}
		if x.request.Join {
			return x.startAfresh()
		}
		return x.orRestored(x.takeObjects())
	})
}

func (x *exchange) begin(m Message) error {
	if err := readRequest(m, &x.request); err != nil {
		return err
	}
	k, err := readSecret(x.db)
	if err != nil {
		return err
	}
	x.secret = k
	x.answer = answer{
		Version: protocolVersion,
		Nonce:   x.request.Nonce,
		Office:  k.officeID(),
		Box:     x.box.Name,
		place:   x.request.place,
	}
	return nil
}

const maxNonceBytes = 64

func readRequest(m Message, r *request) error {
	err := m.decode(r, MaxRequestBytes)
	bad := func(field, detail string) error { return problem.Invalid(problem.Field{Field: field, Detail: detail}) }
	switch {
	case errors.Is(err, errTooLarge):
		return problem.New(problem.BodyTooLarge, "A body may have at most %d bytes after decompression", MaxRequestBytes)
	case r.Version > protocolVersion: // before the next case, since another version may have another shape
		return bad("version", "is newer than this office knows; upgrade the office")
	case err != nil:
		return problem.New(problem.InvalidJSON, "The body is not a box's request: %.300s", err.Error())
	case r.Version < 1:
		return bad("version", "is required")
	case len(r.Nonce) > maxNonceBytes:
		return bad("nonce", "is too long")
	case r.Cursor < 0 || r.Cursor > r.Newest.Number:
		return bad("cursor", "must be from 0 to the number of newest")
	case r.Wait < 0 || r.Wait > 3600:
		return bad("wait", "must be from 0 to 3600")
	}
	return nil
}

// startAfresh answers with the place of a box that has heard nothing yet.
func (x *exchange) startAfresh() error {
	newest, err := newestAfter(x.db, x.box.ID, position{})
	x.answer.place = place{Newest: newest, Start: newest.Number}
	x.answer.Results = nil
	x.answer.Objects = nil
	x.answer.Damaged = nil
	return err
}

// orRestored turns errRestored into the answer that tells the box so.
func (x *exchange) orRestored(err error) error {
	if !errors.Is(err, errRestored) {
		return err
	}
	x.log.Warn().Str("box", x.box.Name).Msg("this database is older than what the box has seen; the box will send again all that it keeps")
	x.answer.Restored = true
	return x.startAfresh()
}

// advance moves the answer to the newest position. Each step of an exchange begins or
// ends with this, so a failover or a restore in between is noticed.
func (x *exchange) advance() error {
	newest, err := newestAfter(x.db, x.box.ID, x.answer.Newest)
	if err != nil {
		return err
	}
	x.answer.Newest = newest
	return nil
}

// A transaction takes only so much of a batch, so that other writers get their turn.
const (
	maxWriteObjects = 100
	maxWriteBytes   = 128 << 10
)

func (x *exchange) takeObjects() error {
	// A box that has yet to hear of a restore reports too little waiting, so this comes first.
	if err := x.advance(); err != nil {
		return err
	}
	if err := noteReport(x.db, x.box.ID, x.request.Report); err != nil {
		return err
	}
	var offers []offer
	size := 0
	for i, r := range x.request.Objects {
		offers = append(offers, x.examine(x.box.Name, x.secret, r))
		size += r.size()
		if len(offers) < maxWriteObjects && size < maxWriteBytes && i+1 < len(x.request.Objects) {
			continue
		}
		if err := x.write(offers, size); err != nil {
			return err
		}
		offers = nil
		size = 0
	}
	return nil
}

// write takes some objects in one transaction, and adds their results to the answer.
func (x *exchange) write(offers []offer, size int) error {
	var a *arrivals
	var newest position
	err := x.db.Batch(x.box.ID, size, func(tx db.Tx) error {
		h, err := lockHistory(tx, x.box.ID, x.answer.Newest)
		if err != nil {
			return err
		}
		familiar, err := x.kinds.screen(tx, x.box.Name, offers)
		if err != nil {
			return err
		}
		a = &arrivals{
			tx:        tx,
			kinds:     x.kinds,
			box:       x.box,
			secret:    x.secret,
			history:   h,
			familiar:  familiar,
			clients:   clientIDs{},
			openGates: map[gate.Gate]bool{},
		}
		for _, f := range offers {
			out, err := a.take(f)
			if isDamage(err) {
				out = refuse(unverified, "at the office, "+err.Error())
			} else if err != nil {
				return err
			}
			a.outcomes = append(a.outcomes, out)
		}
		newest, err = h.finish()
		return err
	})
	if err != nil {
		return err
	}
	x.answer.Newest = newest
	logAlarms(x.log.With().Str("box", x.box.Name).Logger(), a.alarms)
	for i, out := range a.outcomes {
		if err := x.addResult(offers[i].ID, out); err != nil {
			return err
		}
	}
	return nil
}

func (x *exchange) addResult(id string, out outcome) error {
	if out.held == nil {
		x.log.Warn().Str("box", x.box.Name).Str("object", id[:min(len(id), 36)]).Str("refusal", string(out.refusal)).
			Str("detail", out.detail).Msg("a box's object was not taken")
		x.answer.Results = append(x.answer.Results, result{ID: id, Refusal: out.refusal, Detail: out.detail})
		return nil
	}
	signed, err := x.secret.sign(x.box.Name, out.held.origin, out.held.verdict)
	if err != nil {
		return err
	}
	x.answer.Results = append(x.answer.Results, result{ID: id, Verdict: &signed})
	x.answered[out.held.change] = true
	return nil
}

// isComplete says whether the answer only gives the box a place to start from.
func (x *exchange) isComplete() bool { return x.request.Join || x.answer.Restored }

func (x *exchange) shouldWait() bool {
	upToDate := x.answer.Cursor == x.answer.Newest.Number
	return x.request.Wait > 0 && len(x.request.Objects) == 0 && upToDate && !x.isComplete()
}

// reply adds the changes that the box has yet to hear of, and encodes the answer.
func (x *exchange) reply(ctx context.Context, c Call) (Message, error) {
	leave, err := x.turns.enter(c.Box.ID)
	if err != nil {
		return Message{}, err
	}
	defer leave()

	// A server that is stopping has ended ctx, and still answers.
	var m Message
	err = x.turns.run(context.WithoutCancel(ctx), c.Box.ID, func() error {
		if !x.isComplete() {
			if err := x.orRestored(x.addChanges()); err != nil {
				return err
			}
		}
		var err error
		m, err = encode(x.answer, c.AcceptsGzip)
		return err
	})
	return m, err
}

func (x *exchange) addChanges() error {
	if err := x.advance(); err != nil {
		return err
	}
	if x.answer.Cursor == x.answer.Newest.Number {
		return nil
	}
	due, err := x.kinds.changesAfter(x.db, x.box.ID, x.answer.place, min(x.request.MaxBytes, maxBatchBytes), x.answered)
	if err != nil {
		return err
	}
	for _, id := range due.damaged {
		x.log.Error().Str("box", x.box.Name).Str("object", id).Msg("this object is damaged, so its box cannot be told its status")
	}
	x.answer.Damaged = due.damaged
	now, err := steadyNow(x.db)
	if err != nil {
		return err
	}
	for _, s := range due.objects {
		s.verdict, err = x.secret.sign(x.box.Name, s.origin, s.verdict)
		if err != nil {
			return err
		}
		x.answer.Objects = append(x.answer.Objects, s.record(now))
	}
	x.answer.Cursor = due.cursor
	return x.advance()
}

func steadyNow(r db.Reader) (db.Time, error) {
	var now db.Time
	err := r.QueryRow(`SELECT now_ms()`).Scan(&now)
	return now, err
}
