package office

import (
	"errors"
	"maps"

	"github.com/go-json-experiment/json"

	"orderd/internal/db"
	"orderd/internal/resource"
)

// A reference is a client's own id for an object: an order's client_order_id. In the
// kind's table only one of a client's objects can have it, yet a duplicate has the same
// as its original. So shared_objects keeps every object's reference, for showing. The
// kind's table has it only for the "holder", which is what a look-up finds.

func (s *shared) reference() string { return s.Fields.reference(s.kind) }

// reference is "" if the fields have none, or an invalid one.
func (f fieldMap) reference(kind resource.Kind) string {
	value, ok := f[kind.Reference]
	if !ok {
		return ""
	}
	var text string
	if err := json.Unmarshal(value, &text); err != nil {
		return ""
	}
	reference, err := resource.ParseReference(text)
	if err != nil {
		return ""
	}
	return reference
}

// holder returns the id of the object that holds this one's reference, or "".
func (s *shared) holder(r db.Reader) (string, error) {
	reference := s.reference()
	if reference == "" {
		return "", nil
	}
	column := s.kind.Reference
	var id string
	err := r.QueryRow(`SELECT id FROM `+s.kind.Table+` WHERE `+column+` = $1 AND client_id = $2 AND `+column+` <> ''`,
		reference, s.clientID).Scan(&id)
	if errors.Is(err, db.ErrNoRows) {
		return "", nil
	}
	return id, err
}

// insertBesideRivals is insert for an object whose reference may have a holder.
func (s *shared) insertBesideRivals(tx db.Tx) error {
	holder, err := s.holder(tx)
	if err != nil {
		return err
	}
	if holder == "" {
		return s.insert(tx, s.Fields)
	}
	withoutReference := maps.Clone(s.Fields)
	delete(withoutReference, s.kind.Reference)
	if err := s.insert(tx, withoutReference); err != nil {
		return err
	}
	return s.settleReference(tx)
}

// maxRivals bounds how many objects with one key or reference are compared, so that a
// box cannot make each arrival slower than the last.
const maxRivals = 32

// settleReference gives the reference to the original: an object that has not lost to
// another, and on a box one that the office has confirmed.
func (s *shared) settleReference(tx db.Tx) error {
	holder, err := s.holder(tx)
	if err != nil || holder == "" {
		return err
	}
	if holder == s.ID && s.lostTo() == "" {
		return nil
	}
	var holderIsShared int64
	err = tx.QueryRow(`SELECT count(*) FROM shared_objects WHERE object_id = $1 AND box_id = $2`, holder, s.boxID).Scan(&holderIsShared)
	if err != nil {
		return err
	}
	if holderIsShared == 0 {
		return nil // it is from before the box joined, and stays as it is
	}

	var original string
	err = tx.QueryRow(`
		SELECT object_id FROM (
			SELECT * FROM shared_objects
			WHERE owner_id = $1 AND reference = $2 AND reference <> '' AND kind = $3 AND box_id = $4
			ORDER BY arrival LIMIT $5
		) AS rivals
		ORDER BY duplicate_of <> '', proof = '', conflicts_with <> '', arrival LIMIT 1`,
		s.clientID, s.reference(), s.Kind, s.boxID, maxRivals).Scan(&original)
	if err != nil || original == holder {
		return err
	}
	set := `UPDATE ` + s.kind.Table + ` SET ` + s.kind.Reference + ` = $2 WHERE id = $1`
	if err := tx.Exec(set, holder, ""); err != nil {
		return err
	}
	return tx.Exec(set, original, s.reference())
}
