package office

import (
	"errors"
	"fmt"
	"strings"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/gate"
	"orderd/internal/problem"
	"orderd/internal/resource"
)

// arrivals is one transaction in which the office takes a box's objects.
type arrivals struct {
	tx      db.Tx
	kinds   Kinds
	box     auth.Identity
	secret  secret
	history *history

	familiar  map[string]bool // see screen.go
	clients   clientIDs
	openGates map[gate.Gate]bool

	outcomes []outcome
	alarms   []alarm
}

// outcome is what became of an offer: an object that the office holds, or a refusal.
type outcome struct {
	held    *shared
	refusal refusal
	detail  string
}

const maxDetailBytes = 400

func refuse(why refusal, detail string) outcome {
	if len(detail) > maxDetailBytes {
		detail = detail[:maxDetailBytes]
	}
	return outcome{refusal: why, detail: strings.ToValidUTF8(detail, "")}
}

const (
	noProof = "the office cannot verify that it gave this status to these fields"
	idInUse = "id: belongs to another object, or to one that was deleted by hand"
)

// take decides on one object. The first case that applies decides.
func (a *arrivals) take(f offer) (outcome, error) {
	if f.claimsVerdict() && !f.proven {
		return refuse(unverified, noProof), nil
	}
	if f.malformed != "" {
		return refuse(invalid, f.malformed), nil
	}

	if a.familiar[f.ID] {
		exists, err := a.kinds.exists(a.tx, f.ID)
		if err != nil {
			return outcome{}, err
		}
		if exists {
			return a.takeAgain(f)
		}
	}

	s, err := a.newShared(f)
	if err != nil {
		return outcome{}, err
	}
	var twins []twin
	if a.familiar[f.ID] {
		twins, err = findTwins(a.tx, s)
		if err != nil {
			return outcome{}, err
		}
	}
	inheritFromLosers(s, twins)
	if err := a.breakLoop(s); err != nil {
		return outcome{}, err
	}
	if s.Status != statusNew {
		// The office gave this status, and a restore has made it forget.
		a.warnIfDoubled(s, twins)
		return a.store(s)
	}

	same, other := a.matchTwins(s, twins, f.proven)
	switch {
	case same != nil:
		s.verdict = verdict{Status: resource.Duplicate, DuplicateOf: same.original()}
	case f.invalid != "":
		return refuse(invalid, f.invalid), nil
	case other != nil:
		s.verdict = conflictWith(*other, s.kind)
	default:
		if err := a.admit(s, f.proven); err != nil {
			return outcome{}, err
		}
	}
	return a.store(s)
}

func (a *arrivals) newShared(f offer) (*shared, error) {
	clientID, err := a.clients.of(a.tx, a.clientName(f.Client))
	if err != nil {
		return nil, err
	}
	now := a.tx.Now()
	s := &shared{
		origin:       f.origin,
		verdict:      f.verdict,
		kind:         f.kind,
		boxID:        a.box.ID,
		clientID:     clientID,
		createdAt:    now.Wall,
		updatedAt:    now.Wall,
		keyExpiresAt: now.Steady + db.Time(f.keyTimeLeft()),
		fieldsHash:   f.fieldsHash,
	}
	s.wantedUntil = s.keyExpiresAt
	s.Proof = "" // the office makes each proof when it sends it
	if f.kind.Lifecycle.Has(statusCancelled) {
		s.cancelRequestedAt = f.CancelRequestedAt
	}
	return s, nil
}

func (a *arrivals) clientName(nameOnBox string) string {
	return a.box.Name + auth.BoxSeparator + nameOnBox
}

// matchTwins returns the first match with the same fields as s, and the first with
// other fields. Either may be nil.
func (a *arrivals) matchTwins(s *shared, twins []twin, proven bool) (*twin, *twin) {
	var other *twin
	for _, t := range twins {
		if !t.matches(s, a.tx.Now().Steady, proven) {
			continue
		}
		if t.kind == s.Kind && t.fieldsHash == s.fieldsHash {
			return &t, other
		}
		if other == nil {
			other = &t
		}
	}
	return nil, other
}

func conflictWith(t twin, kind resource.Kind) verdict {
	what := "idempotency key"
	if t.sameReference {
		what = kind.Reference
	}
	return verdict{
		Status:        statusRejected,
		Reason:        fmt.Sprintf("The %s %s has the same %s, and other fields", t.kind, t.original(), what),
		ConflictsWith: t.original(),
	}
}

// admit gives its first status to an object that is valid and has no twin.
func (a *arrivals) admit(s *shared, announcedBefore bool) error {
	// Work on an object that was announced may have begun, so no closure rejects it now.
	if !announcedBefore {
		err := a.requireOpen(s)
		if closed, ok := errors.AsType[*problem.Problem](err); ok {
			s.verdict = verdict{Status: statusRejected, Reason: closed.Detail}
			return nil
		}
		if err != nil {
			return err
		}
	}
	if s.cancelRequestedAt != 0 {
		s.verdict = verdict{Status: statusCancelled}
	}
	return nil
}

// requireOpen asks about each open gate only once, since it stays open until the commit.
func (a *arrivals) requireOpen(s *shared) error {
	o, err := s.object()
	if err != nil {
		return err
	}
	for _, g := range o.Gates(a.clientName(s.Client)) {
		if a.openGates[g] {
			continue
		}
		if err := gate.RequireOpen(a.tx, []gate.Gate{g}); err != nil {
			return err
		}
		a.openGates[g] = true
	}
	return nil
}

// store adds an object that has its verdict, and then takes its cancel.
func (a *arrivals) store(s *shared) (outcome, error) {
	if err := a.sendWinner(s); err != nil {
		return outcome{}, err
	}
	s.change = a.history.nextNumber()
	var err error
	if a.familiar[s.ID] {
		err = s.insertBesideRivals(a.tx)
	} else {
		err = s.insert(a.tx, s.Fields)
	}
	if err != nil {
		return outcome{}, err
	}
	return outcome{held: s}, a.cancel(s, s.cancelRequestedAt)
}

// sendWinner has the box receive the object that s has lost to, however old that is.
// So does any box that takes this one's place while the key of s is live.
func (a *arrivals) sendWinner(s *shared) error {
	if s.lostTo() == "" {
		return nil
	}
	return a.tx.Exec(`
		UPDATE shared_objects
		SET change_number = $3, wanted_until = CASE WHEN wanted_until < $4 THEN $4 ELSE wanted_until END
		WHERE object_id = $1 AND box_id = $2`,
		s.lostTo(), a.box.ID, a.history.nextNumber(), s.keyExpiresAt)
}

// takeAgain handles an id that the office holds. It never changes the fields.
func (a *arrivals) takeAgain(f offer) (outcome, error) {
	s, err := a.kinds.find(a.tx, a.box.ID, f.ID)
	if err != nil {
		return outcome{}, err
	}
	if s == nil || s.Kind != f.Kind {
		return refuse(invalid, idInUse), nil
	}
	if f.proven && f.Status != s.Status {
		// After a restore, a box could have sent the same id with other fields.
		if !a.secret.gave(a.box.Name, s.origin, f.verdict) {
			return refuse(unverified, noProof), nil
		}
		if err := a.recall(s, f); err != nil {
			return outcome{}, err
		}
	}
	return outcome{held: s}, a.cancel(s, f.CancelRequestedAt)
}

// cancel takes a cancel, if one was requested and it is not too late. That of a
// duplicate acts on its original.
func (a *arrivals) cancel(s *shared, requestedAt int64) error {
	if requestedAt == 0 {
		return nil
	}
	s, err := a.kinds.original(a.tx, s)
	if err != nil {
		return err
	}
	if s.DuplicateOf != "" {
		// The original has yet to come back after a restore, and will inherit the cancel.
		s.cancelRequestedAt = requestedAt
		return s.update(a.tx)
	}
	if !s.canBeCancelled() {
		return nil
	}
	s.cancelRequestedAt = requestedAt
	s.change = a.history.nextNumber()
	return s.move(a.tx, verdict{Status: statusCancelled})
}

// maxDuplicateChain bounds a chain of duplicates. It has more than one link only if a
// restored office has found an original to be a duplicate itself.
const maxDuplicateChain = 8

// original returns the object that s is a duplicate of. If there is none here, it returns s.
func (all Kinds) original(r db.Reader, s *shared) (*shared, error) {
	for range maxDuplicateChain {
		if s.DuplicateOf == "" {
			break
		}
		next, err := all.find(r, s.boxID, s.DuplicateOf)
		if err != nil {
			return nil, err
		}
		if next == nil {
			break
		}
		s = next
	}
	return s, nil
}
