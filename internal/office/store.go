package office

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/resource"
)

// In shared_objects at an office, box_id is the box's id in clients. On a box it is one of these.
const (
	thisBox   = 0
	formerBox = -1 // the box has left, and the object is its own again
)

// The statuses that this package has to know by name.
const (
	statusNew       = "new"
	statusRejected  = "rejected"
	statusCancelled = "cancelled"
)

// Kinds are the kinds of object that can be shared.
type Kinds []resource.Kind

func (all Kinds) named(name string) (resource.Kind, bool) {
	for _, kind := range all {
		if kind.Name == name {
			return kind, true
		}
	}
	return resource.Kind{}, false
}

// shared is an object, together with its row in shared_objects.
type shared struct {
	origin
	verdict
	cancelRequestedAt int64

	kind         resource.Kind
	arrival      int64
	boxID        int64
	clientID     int64
	createdAt    db.Time
	updatedAt    db.Time
	keyExpiresAt db.Time // by this database's steady clock
	wantedUntil  db.Time // at an office, for insert: until when a new box needs it, even if finished
	fieldsHash   string  // at an office
	change       int64   // at an office, the number of its last change
}

func (s *shared) finished() bool { return s.kind.Lifecycle.Finished(s.Status) }

// isBehind says whether the object would move forward by taking status. It may skip one.
func (s *shared) isBehind(status string) bool {
	if s.finished() {
		return false
	}
	lifecycle := s.kind.Lifecycle
	return lifecycle.Finished(status) || slices.Contains(lifecycle, resource.Transition{From: s.Status, To: status})
}

func (s *shared) canBeCancelled() bool {
	return slices.Contains(s.kind.Lifecycle, resource.Transition{From: s.Status, To: statusCancelled})
}

func (s *shared) record(steadyNow db.Time) record {
	return record{
		origin:            s.origin,
		verdict:           s.verdict,
		KeyExpiresIn:      int64(s.keyExpiresAt - steadyNow),
		CancelRequestedAt: s.cancelRequestedAt,
	}
}

// object builds the object as its client sees it.
func (s *shared) object() (resource.Object, error) {
	o, pointers := s.kind.New()
	if err := s.Fields.assign(s.kind, pointers); err != nil {
		return nil, err
	}
	reason, err := reasonJSON(s.Reason)
	if err != nil {
		return nil, err
	}
	head := o.Header()
	*head = resource.Head{
		ID:                s.ID,
		ClientID:          s.clientID,
		Status:            s.Status,
		Reason:            reason,
		CreatedAt:         s.createdAt,
		UpdatedAt:         s.updatedAt,
		DuplicateOf:       s.DuplicateOf,
		CancelRequestedAt: db.Time(s.cancelRequestedAt),
	}
	if s.boxID != thisBox {
		head.TakenAt = new(db.Time(s.TakenAt))
	}
	return o, nil
}

// joined is the tables of a kind's shared objects: s for shared_objects, and o for the kind's own.
func joined(kind resource.Kind) string {
	return ` FROM shared_objects AS s JOIN ` + kind.Table + ` AS o ON o.id = s.object_id `
}

func selectShared(kind resource.Kind) string {
	return `SELECT arrival, object_id, box_id, owner_id, (SELECT name FROM clients WHERE clients.id = owner_id),
		request_key, request_hash, taken_at, key_window, key_expires_at, duplicate_of, conflicts_with,
		cancel_requested_at, proof, change_number, status, reason, created_at, updated_at, ` +
		kind.SharedColumns() + joined(kind)
}

// damagedError says that an object's row cannot be read, as after an edit by hand.
type damagedError struct {
	objectID string
	cause    error
}

func (e damagedError) Error() string { return fmt.Sprintf("%s is damaged: %v", e.objectID, e.cause) }

func isDamage(err error) bool {
	_, ok := errors.AsType[damagedError](err)
	return ok
}

func scanShared(kind resource.Kind, row db.Row) (*shared, error) {
	s := &shared{kind: kind}
	s.Kind = kind.Name
	var reason db.JSON
	o, fieldPointers := kind.New()
	pointers := []any{
		&s.arrival, &s.ID, &s.boxID, &s.clientID, &s.Client,
		&s.Key, &s.RequestHash, &s.TakenAt, &s.KeyWindow, &s.keyExpiresAt, &s.DuplicateOf, &s.ConflictsWith,
		&s.cancelRequestedAt, &s.Proof, &s.change, &s.Status, &reason, &s.createdAt, &s.updatedAt,
	}
	if err := row.Scan(append(pointers, fieldPointers...)...); err != nil {
		return nil, err
	}
	if _, nameOnBox, ok := strings.Cut(s.Client, auth.BoxSeparator); ok {
		s.Client = nameOnBox
	}
	if reason != "" {
		if err := json.Unmarshal([]byte(reason), &s.Reason); err != nil {
			return nil, damagedError{s.ID, err}
		}
	}
	fields, err := fieldsOf(kind, o)
	if err != nil {
		return nil, damagedError{s.ID, err}
	}
	s.Fields = fields
	return s, nil
}

// find returns a box's object of that id, or nil.
func (all Kinds) find(r db.Reader, boxID int64, id string) (*shared, error) {
	for _, kind := range all {
		row := r.QueryRow(selectShared(kind)+`WHERE object_id = $1 AND box_id = $2`, id, boxID)
		s, err := scanShared(kind, row)
		if !errors.Is(err, db.ErrNoRows) {
			return s, err
		}
	}
	return nil, nil
}

// countWithID is an SQL expression that counts the objects with an id, whoever owns them.
// It also counts the row of shared_objects, which remains if an object is deleted by hand.
func (all Kinds) countWithID(expression string) string {
	counts := []string{`(SELECT count(*) FROM shared_objects WHERE object_id = ` + expression + `)`}
	for _, kind := range all {
		counts = append(counts, `(SELECT count(*) FROM `+kind.Table+` WHERE id = `+expression+`)`)
	}
	return strings.Join(counts, " + ")
}

// exists says whether any object has the id, whoever owns it.
func (all Kinds) exists(r db.Reader, id string) (bool, error) {
	var count int64
	err := r.QueryRow(`SELECT `+all.countWithID("$1"), id).Scan(&count)
	return count > 0, err
}

// insert stores an object that has come from the other end, and publishes its status.
// stored are the fields for the kind's table: see reference.go.
func (s *shared) insert(tx db.Tx, stored fieldMap) error {
	err := tx.Exec(`
		INSERT INTO shared_objects (object_id, kind, box_id, owner_id, request_key, request_hash, reference,
			taken_at, key_window, key_expires_at, wanted_until, duplicate_of, conflicts_with,
			cancel_requested_at, proof, fields_hash, change_number)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17)`,
		s.ID, s.Kind, s.boxID, s.clientID, s.Key, s.RequestHash, s.reference(),
		s.TakenAt, s.KeyWindow, s.keyExpiresAt, s.wantedUntil, s.DuplicateOf, s.ConflictsWith,
		s.cancelRequestedAt, s.Proof, s.fieldsHash, s.change)
	if err != nil {
		return err
	}
	if err := s.insertRow(tx, stored); err != nil {
		return err
	}
	return s.publishStatus(tx)
}

// insertRow adds the object to its kind's table. Unlike Object.Insert it does not ask
// whether the reference was free, so PostgreSQL can send it without waiting for an answer.
func (s *shared) insertRow(tx db.Tx, stored fieldMap) error {
	reason, err := reasonJSON(s.Reason)
	if err != nil {
		return err
	}
	_, pointers := s.kind.New()
	if err := stored.assign(s.kind, pointers); err != nil {
		return err
	}
	values := []any{s.ID, s.clientID, s.Status, reason, s.createdAt, s.updatedAt}
	for _, pointer := range pointers {
		values = append(values, reflect.ValueOf(pointer).Elem().Interface())
	}
	var parameters []string
	for i := range values {
		parameters = append(parameters, "$"+strconv.Itoa(i+1))
	}
	return tx.Exec(`
		INSERT INTO `+s.kind.Table+` (id, client_id, status, reason, created_at, updated_at, `+s.kind.Columns+`)
		VALUES (`+strings.Join(parameters, ", ")+`)`, values...)
}

// update stores what can change in an object.
func (s *shared) update(tx db.Tx) error {
	err := tx.Exec(`
		UPDATE shared_objects
		SET duplicate_of = $2, conflicts_with = $3, cancel_requested_at = $4, proof = $5, change_number = $6
		WHERE object_id = $1`,
		s.ID, s.DuplicateOf, s.ConflictsWith, s.cancelRequestedAt, s.Proof, s.change)
	if err != nil {
		return err
	}
	reason, err := reasonJSON(s.Reason)
	if err != nil {
		return err
	}
	return tx.Exec(`UPDATE `+s.kind.Table+` SET status = $2, reason = $3, updated_at = $4 WHERE id = $1`,
		s.ID, s.Status, reason, s.updatedAt)
}

// move gives the object a verdict with another status, and publishes that.
func (s *shared) move(tx db.Tx, v verdict) error {
	s.verdict = v
	s.updatedAt = tx.Now().Wall
	if err := s.update(tx); err != nil {
		return err
	}
	if s.lostTo() != "" {
		if err := s.settleReference(tx); err != nil {
			return err
		}
	}
	return s.publishStatus(tx)
}

// publishStatus adds the event with which an object reaches its status. An event's id
// is made of its object and its type, so it is the same on both ends.
func (s *shared) publishStatus(tx db.Tx) error {
	event := s.Status
	if event == statusNew {
		event = "created"
	}
	return s.publish(tx, event)
}

func (s *shared) publish(tx db.Tx, event string) error {
	o, err := s.object()
	if err != nil {
		return err
	}
	_, err = resource.Publish(tx, s.Kind+"."+event, o)
	return err
}

// clientIDs finds clients by name within one transaction, and adds those that are new.
type clientIDs map[string]int64

func (known clientIDs) of(tx db.Tx, name string) (int64, error) {
	if id, ok := known[name]; ok {
		return id, nil
	}
	who, err := auth.Find(tx, name)
	if errors.Is(err, db.ErrNoRows) {
		who, err = auth.Register(tx, name, auth.Client)
	}
	if err != nil {
		return 0, err
	}
	known[name] = who.ID
	return who.ID, nil
}
