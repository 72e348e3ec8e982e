package office

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"orderd/internal/db"
	"orderd/internal/problem"
	"orderd/internal/resource"
)

// The functions here run in the transaction of a client's or an operator's request.

// Key is the idempotency key with which an object is created.
type Key struct {
	Text        string
	RequestHash string
	Window      time.Duration
}

// Share queues the object that tx has just created at location, if the box has joined.
// The check is part of tx, because another process may join at any moment.
func (b *Box) Share(tx db.Tx, location string, key Key) error {
	joined, err := tx.LockedExists(linkLock, `SELECT 1 FROM office_link WHERE url <> $1`, "")
	if err != nil || !joined {
		return err
	}
	for _, kind := range b.kinds {
		id, ok := strings.CutPrefix(location, pathOf(kind, ""))
		if ok {
			return share(tx, kind, id, key)
		}
	}
	return fmt.Errorf("%s is no kind of object that can be shared", location)
}

func pathOf(kind resource.Kind, id string) string { return "/" + kind.Table + "/" + id }

func share(tx db.Tx, kind resource.Kind, id string, key Key) error {
	reference := `''`
	if kind.Reference != "" {
		reference = kind.Reference
	}
	err := tx.Exec(`
		INSERT INTO shared_objects (object_id, kind, box_id, owner_id, request_key, request_hash, reference,
			taken_at, key_window, key_expires_at)
		SELECT id, $2, $3, client_id, $4, $5, `+reference+`, created_at, $6, $7 FROM `+kind.Table+` WHERE id = $1`,
		id, kind.Name, thisBox, key.Text, key.RequestHash, key.Window.Milliseconds(), tx.Now().Steady.Add(key.Window))
	if err != nil {
		return err
	}
	return enqueue(tx, id)
}

// Pending is an object whose cancel the office has yet to decide.
type Pending struct {
	Location string
	Body     db.JSON
}

// RequestCancel asks the office to cancel a client's object, or its original if it is a
// duplicate. It returns nil if the client has no such shared object.
func (b *Box) RequestCancel(tx db.Tx, kind resource.Kind, clientID int64, id string) (*Pending, error) {
	s, err := Kinds{kind}.find(tx, thisBox, id)
	if err != nil || s == nil || s.clientID != clientID {
		return nil, err
	}
	s, err = b.kinds.original(tx, s)
	if err != nil {
		return nil, err
	}
	// If this is still a duplicate, its original is not here, and the office passes the cancel on.
	if !s.canBeCancelled() && s.DuplicateOf == "" {
		return nil, kind.CheckChange(s.Status, resource.Change{To: statusCancelled})
	}
	if s.cancelRequestedAt == 0 {
		if err := s.requestCancel(tx); err != nil {
			return nil, err
		}
	}
	o, err := s.object()
	if err != nil {
		return nil, err
	}
	body, err := resource.Render(o)
	if err != nil {
		return nil, err
	}
	return &Pending{Location: pathOf(kind, s.ID), Body: body}, nil
}

func (s *shared) requestCancel(tx db.Tx) error {
	s.updatedAt = tx.Now().Wall
	s.cancelRequestedAt = int64(s.updatedAt)
	if s.cancelRequestedAt == 0 {
		s.cancelRequestedAt = 1 // 0 means none, and a box without a clock may start there
	}
	if err := s.update(tx); err != nil {
		return err
	}
	if err := s.publish(tx, "cancel_requested"); err != nil {
		return err
	}
	return enqueue(tx, s.ID)
}

// BeforeChange must come before an operator's change of status, in the same transaction.
// A box refuses the change of a shared object. An office notes it for the object's box.
func BeforeChange(tx db.Tx, kind resource.Kind, id string) error {
	if !resource.ValidID(id) {
		return kind.NotFound()
	}
	// On PostgreSQL the object may arrive right after this query. It then has to stay
	// "not found", or it would be changed without its box being told.
	var boxID int64
	err := tx.QueryRow(`
		SELECT coalesce((SELECT box_id FROM shared_objects WHERE object_id = $1), $2) FROM `+kind.Table+` WHERE id = $1`,
		id, formerBox).Scan(&boxID)
	switch {
	case errors.Is(err, db.ErrNoRows):
		return kind.NotFound()
	case err != nil:
		return err
	case boxID == formerBox:
		return nil
	case boxID == thisBox:
		return problem.New(problem.DecidedByOffice, "This %s is shared with the office, and only the office changes its status", kind.Name)
	}

	h, err := lockHistory(tx, boxID, position{})
	if err != nil {
		return err
	}
	if err := tx.Exec(`UPDATE shared_objects SET change_number = $2 WHERE object_id = $1`, id, h.nextNumber()); err != nil {
		return err
	}
	_, err = h.finish()
	return err
}
