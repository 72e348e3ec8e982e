package office

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/host"
)

// linkLock is taken to join or to leave.
const linkLock = "office"

// ErrNotJoined says that this orderd is no box.
var ErrNotJoined = errors.New("this orderd has not joined an office")

// Address says how a box reaches its office.
type Address struct {
	URL    string
	Token  string
	CAFile string
}

// link is the one row of office_link, which makes an orderd a box.
type link struct {
	Address
	place
	officeID string
	name     string

	// revision changes with each write to the row. An answer is applied only if the
	// row is still the one from which its request was made.
	revision int64

	syncedAt  db.Time // by the steady clock, or 0
	lastError string
}

// readLink returns nil if this orderd has not joined.
func readLink(r db.Reader) (*link, error) {
	l := new(link)
	err := r.QueryRow(`
		SELECT url, token, ca_file, office_id, name, revision, newest_number, newest_stamp, cursor_number, start_number,
			synced_at, last_error
		FROM office_link`,
	).Scan(&l.URL, &l.Token, &l.CAFile, &l.officeID, &l.name, &l.revision, &l.Newest.Number, &l.Newest.Stamp, &l.Cursor, &l.Start,
		&l.syncedAt, &l.lastError)
	if errors.Is(err, db.ErrNoRows) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return l, nil
}

func (l *link) save(tx db.Tx) error {
	l.revision = rand.Int64()
	return tx.Exec(`
		REPLACE INTO office_link (id, url, token, ca_file, office_id, name, revision,
			newest_number, newest_stamp, cursor_number, start_number, synced_at, last_error)
		VALUES (1, $1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)`,
		l.URL, l.Token, l.CAFile, l.officeID, l.name, l.revision,
		l.Newest.Number, l.Newest.Stamp, l.Cursor, l.Start, l.syncedAt, l.lastError)
}

// StoredAddress returns the address with which a box has joined, or the zero Address.
func StoredAddress(r db.Reader) (Address, error) {
	l, err := readLink(r)
	if err != nil || l == nil {
		return Address{}, err
	}
	return l.Address, nil
}

// Join checks the token with the office, stores the address, and returns the box's name.
// On a box that has joined already it only changes the address. d must be SQLite.
func Join(ctx context.Context, d db.DB, m host.Machine, address Address) (string, error) {
	if err := requireNoBoxes(d); err != nil {
		return "", err
	}
	c, err := newClient(m, address)
	if err != nil {
		return "", err
	}
	defer c.close()
	a, err := c.send(ctx, request{Join: true})
	if err != nil {
		return "", fmt.Errorf("cannot join: %w", err)
	}
	err = d.Write(func(tx db.Tx) error { return storeLink(tx, address, a) })
	return a.Box, err
}

func storeLink(tx db.Tx, address Address, a *answer) error {
	if err := tx.Lock(linkLock); err != nil {
		return err
	}
	if err := requireNoBoxes(tx); err != nil {
		return err
	}
	l, err := readLink(tx)
	if err != nil {
		return err
	}
	if l == nil {
		l = &link{officeID: a.Office, name: a.Box, place: a.place}
	}
	if err := l.requireSameOffice(a); err != nil {
		return fmt.Errorf("%w; to change that, run orderd office leave first", err)
	}
	l.Address = address
	l.lastError = ""
	if err := retryRefused(tx); err != nil {
		return err
	}
	return l.save(tx)
}

func (l *link) requireSameOffice(a *answer) error {
	if a.Office != l.officeID {
		return errors.New("that is another office than the one that this box has joined")
	}
	if a.Box != l.name {
		return fmt.Errorf("the token is for the box %s, and this box is %s", a.Box, l.name)
	}
	return nil
}

func requireNoBoxes(r db.Reader) error {
	var boxes int64
	err := r.QueryRow(`
		SELECT count(*) FROM clients
		WHERE role = $1 AND (id IN (SELECT client_id FROM tokens) OR EXISTS (SELECT 1 FROM box_history WHERE box_id = id))`,
		auth.Box).Scan(&boxes)
	if err != nil {
		return err
	}
	if boxes > 0 {
		return errors.New("this orderd has boxes, and an office cannot join another")
	}
	return nil
}

// Leave makes a box stand alone, and its shared objects its own.
func Leave(d db.DB, kinds Kinds, force bool) error {
	return d.Write(func(tx db.Tx) error {
		if err := tx.Lock(linkLock); err != nil {
			return err
		}
		left, err := tx.ExecChanged(`DELETE FROM office_link`)
		if err != nil {
			return err
		}
		if !left {
			return ErrNotJoined
		}
		if !force {
			if err := kinds.requireSettled(tx); err != nil {
				return err
			}
		}
		if err := tx.Exec(`DELETE FROM outbox`); err != nil {
			return err
		}
		return tx.Exec(`UPDATE shared_objects SET box_id = $1 WHERE box_id = $2`, formerBox, thisBox)
	})
}

// requireSettled fails while both ends could carry out one object: it is unfinished,
// or a restored office has yet to hear that it is finished.
func (all Kinds) requireSettled(r db.Reader) error {
	unfinished, err := all.countUnfinished(r)
	if err != nil {
		return err
	}
	if unfinished > 0 {
		return fmt.Errorf("shared orders or withdrawals are unfinished: %d; let the office finish them, or give --force", unfinished)
	}
	waiting, err := countWaiting(r)
	if err != nil {
		return err
	}
	if waiting > 0 {
		return fmt.Errorf("changes are not yet at the office: %d; let the server send them, or give --force", waiting)
	}
	return nil
}

func (all Kinds) countUnfinished(r db.Reader) (int64, error) {
	var total int64
	for _, kind := range all {
		var count int64
		err := r.QueryRow(`SELECT count(*)`+joined(kind)+`WHERE box_id = $1 AND `+isUnfinished(kind), thisBox).Scan(&count)
		if err != nil {
			return 0, err
		}
		total += count
	}
	return total, nil
}

// Status is the state of a box's link.
type Status struct {
	URL       string   `json:"url"`
	Name      string   `json:"name"`
	Waiting   int64    `json:"waiting"`
	SyncedAt  *db.Time `json:"synced_at"`
	LastError *string  `json:"last_error"`
}

// ReadStatus returns the status as it is stored, or ErrNotJoined. An idle box writes
// nothing, so its SyncedAt may lag.
func ReadStatus(d db.DB) (Status, error) {
	l, err := readLink(d)
	if err != nil {
		return Status{}, err
	}
	if l == nil {
		return Status{}, ErrNotJoined
	}
	return l.status(d)
}

func (l *link) status(d db.DB) (Status, error) {
	waiting, err := countWaiting(d)
	if err != nil {
		return Status{}, err
	}
	s := Status{URL: l.URL, Name: l.name, Waiting: waiting}
	if l.syncedAt != 0 {
		s.SyncedAt = new(d.Wall(l.syncedAt))
	}
	if l.lastError != "" {
		s.LastError = &l.lastError
	}
	return s, nil
}
