package office

import (
	"fmt"
	"net/http"
	"time"

	"orderd/internal/db"
	"orderd/internal/resource"
)

// application is the one transaction in which a box applies an answer.
type application struct {
	tx    db.Tx
	kinds Kinds

	// A full disk takes no new objects. It still takes statuses, which let retention
	// free some of it, until the reserve is low. The rest is needed to go on sending.
	// The cursor does not pass an object that is left, so later answers repeat this one.
	diskFull   bool
	reserveLow bool

	clients  clientIDs
	alarms   []alarm
	deferred bool // a change has been left at the office, for want of room
}

// apply takes the results for the entries that were sent, and the objects that came down.
func (p *application) apply(sent []entry, a *answer) error {
	if a.Restored {
		return enqueueAll(p.tx)
	}
	for i, e := range sent {
		if err := p.takeResult(e, a.Results[i]); err != nil {
			return err
		}
	}
	if p.reserveLow {
		p.deferred = len(a.Objects)+len(a.Damaged) > 0
		return nil
	}
	for _, r := range a.Objects {
		if err := p.takeChange(r); err != nil {
			return err
		}
	}
	if p.deferred {
		return nil // the damaged ones will be named again
	}
	for _, id := range a.Damaged {
		if err := enqueue(p.tx, id); err != nil {
			return err
		}
	}
	return nil
}

func (p *application) takeResult(e entry, r result) error {
	sameStatus := r.Verdict != nil && r.Verdict.Status == e.Status
	if p.reserveLow && !sameStatus {
		return e.row.postpone(p.tx)
	}
	// The object is read again, because a client may have cancelled it meanwhile.
	s, err := Kinds{e.kind}.find(p.tx, thisBox, e.ID)
	if err != nil {
		return err
	}
	if s == nil {
		return fmt.Errorf("the %s %s is in the outbox, and has been deleted", e.Kind, e.ID)
	}
	detail := printable(r.Detail, maxDetailBytes)
	switch {
	case r.Verdict != nil:
		err = p.adopt(s, *r.Verdict)
	case r.Refusal == invalid && s.Proof == "":
		return p.reject(s, detail)
	default:
		p.alarms = append(p.alarms, alarm{s.ID, "the office does not take this object, so it waits here: " + detail})
		return e.row.setAside(p.tx, detail)
	}
	if err != nil {
		return err
	}
	return e.row.dequeue(p.tx)
}

// reject finishes an object that the office has found invalid. A cancel that was requested
// meanwhile has nothing left to do, so the entry goes whatever its version.
func (p *application) reject(s *shared, detail string) error {
	p.alarms = append(p.alarms, alarm{s.ID, "the office finds this object invalid, so it is rejected: " + detail})
	if err := s.move(p.tx, verdict{Status: statusRejected, Reason: "The office finds it invalid: " + detail}); err != nil {
		return err
	}
	return p.tx.Exec(`DELETE FROM outbox WHERE arrival = $1`, s.arrival)
}

// adopt gives an object the office's verdict, whatever it had before.
func (p *application) adopt(s *shared, v verdict) error {
	if v == s.verdict {
		return nil
	}
	if v.Status == s.Status {
		s.verdict = v
		if err := s.update(p.tx); err != nil {
			return err
		}
		return s.settleReference(p.tx) // with its first proof, it may now be the original
	}
	if !s.isBehind(v.Status) {
		p.alarms = append(p.alarms, disagreement(s.ID, s.Status, v.Status))
	}
	return s.move(p.tx, v)
}

// takeChange applies an object that the office has sent unasked.
func (p *application) takeChange(r record) error {
	kind, ok := p.kinds.named(r.Kind)
	if !ok {
		p.alarms = append(p.alarms, alarm{r.ID, "the office has sent a kind of object that this orderd does not know; upgrade it"})
		return nil
	}
	s, err := Kinds{kind}.find(p.tx, thisBox, r.ID)
	if isDamage(err) {
		p.alarms = append(p.alarms, alarm{r.ID, "this object is damaged, so it cannot take the office's status " + r.Status})
		return nil
	}
	if err != nil {
		return err
	}
	if s == nil {
		return p.receive(kind, r)
	}
	if s.Proof != "" && r.Status != s.Status && !s.isBehind(r.Status) {
		// The office has been restored, and has yet to hear what this box knows. Its
		// answer to that settles it, and lets both ends log a disagreement.
		return enqueue(p.tx, s.ID)
	}
	if s.cancelRequestedAt == 0 {
		s.cancelRequestedAt = r.CancelRequestedAt
	}
	return p.adopt(s, r.verdict)
}

// receive stores an object that this box has lost, or that another took under its name.
func (p *application) receive(kind resource.Kind, r record) error {
	// An object that the box made its own by leaving stays its own, should it join again.
	own, err := p.kinds.exists(p.tx, r.ID)
	if err != nil || own {
		return err
	}
	if p.diskFull {
		p.deferred = true
		return nil
	}
	clientID, err := p.clients.of(p.tx, r.Client)
	if err != nil {
		return err
	}
	now := p.tx.Now()
	s := &shared{
		origin:       r.origin,
		verdict:      verdict{Status: statusNew},
		kind:         kind,
		boxID:        thisBox,
		clientID:     clientID,
		createdAt:    db.Time(r.TakenAt),
		updatedAt:    db.Time(r.TakenAt),
		keyExpiresAt: keyExpiry(r, now),
	}
	if err := restoreKey(p.tx, s); err != nil {
		return err
	}
	s.verdict = r.verdict
	s.cancelRequestedAt = r.CancelRequestedAt
	if s.Status != statusNew {
		s.updatedAt = now.Wall
	}
	if err := s.insertBesideRivals(p.tx); err != nil {
		return err
	}
	return moveToFront(p.tx, s.ID)
}

// keyExpiry says when the key of a record expires, by this box's steady clock.
//
// The first answer promised a time, and a replay should name the same. But that time is
// by a system clock, so it counts only if it agrees with the time left at the office.
func keyExpiry(r record, now db.Moment) db.Time {
	byOffice := now.Steady + db.Time(r.keyTimeLeft())
	promised := db.Time(r.TakenAt + r.KeyWindow + now.Offset())
	if promised.Add(time.Minute) > byOffice && promised < byOffice.Add(time.Minute) {
		return promised
	}
	return byOffice
}

// restoreKey lets a retry replay the create of s, which must be as it was created. If the
// key is live here, it keeps the answer that this box has given.
func restoreKey(tx db.Tx, s *shared) error {
	now := tx.Now().Steady
	if s.keyExpiresAt <= now {
		return nil
	}
	o, err := s.object()
	if err != nil {
		return err
	}
	body, err := resource.Render(o)
	if err != nil {
		return err
	}
	err = tx.Exec(`DELETE FROM request_replays WHERE client_id = $1 AND request_key = $2 AND expires_at <= $3`, s.clientID, s.Key, now)
	if err != nil {
		return err
	}
	return tx.Exec(`
		INSERT INTO request_replays (client_id, request_key, method, path, request_hash,
			response_status, response_location, response_body, created_at, expires_at)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
		ON CONFLICT (client_id, request_key) DO NOTHING`,
		s.clientID, s.Key, http.MethodPost, "/"+s.kind.Table, s.RequestHash,
		http.StatusCreated, pathOf(s.kind, s.ID), body, s.keyExpiresAt-db.Time(s.KeyWindow), s.keyExpiresAt)
}
