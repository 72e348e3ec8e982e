package office

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/go-json-experiment/json"

	"orderd/internal/auth"
	"orderd/internal/resource"
)

// offer is an object that a box has sent, with all that can be learnt of it without
// the database. That work is done before the transaction, so it holds up no other writer.
type offer struct {
	record
	kind       resource.Kind
	fieldsHash string

	malformed string // why it is no record that a box could have made, or ""
	invalid   string // why a client would be refused for these fields, or ""
	proven    bool   // this office gave it the verdict that it carries
}

// claimsVerdict says whether the box presents the object as one that the office has seen.
func (f *offer) claimsVerdict() bool { return f.verdict != verdict{Status: statusNew} }

func (o *Office) examine(box string, k secret, r record) offer {
	kind, ok := o.kinds.named(r.Kind)
	if !ok {
		return offer{record: r, malformed: "kind: the office does not know it"}
	}
	if err := checkRecord(r); err != nil {
		return offer{record: r, malformed: err.Error()}
	}

	// What the office has once taken stays valid, even if its rules have become stricter.
	f := offer{record: r, kind: kind, proven: k.gave(box, r.origin, r.verdict)}
	if !f.proven {
		normal, err := o.validate(kind, f.Fields)
		if err != nil {
			f.invalid = err.Error()
		} else {
			// The office signs its own spelling of the fields, and the box's may differ.
			f.Fields = normal
			f.proven = k.gave(box, f.origin, f.verdict)
		}
	}

	hash, err := o.hashFields(f.Fields)
	if err != nil {
		return offer{record: r, malformed: "fields: " + err.Error()}
	}
	f.fieldsHash = hash
	return f
}

// validate judges fields with the code that judges a client's, and returns their normal form.
func (o *Office) validate(kind resource.Kind, fields fieldMap) (fieldMap, error) {
	text, err := json.Marshal(fields)
	if err != nil {
		return nil, err
	}
	body, _, err := o.parse(text)
	if err != nil {
		return nil, err
	}
	object, err := kind.Parse(body)
	if err != nil {
		return nil, err
	}
	return fieldsOf(kind, object)
}

func (o *Office) hashFields(fields fieldMap) (string, error) {
	text, err := json.Marshal(fields)
	if err != nil {
		return "", err
	}
	_, hash, err := o.parse(text)
	return hash, err
}

var (
	keyShape  = regexp.MustCompile(`^[ -~]+$`)
	hashShape = regexp.MustCompile(`^[0-9a-f]{64}$`)
)

const (
	maxKeyLength = 255

	// Any time from year 1 to 9999 passes, since a wrong clock must not cost an order.
	// No duration is longer, so that no sum overflows.
	earliestTime = -62_135_596_800_000
	latestTime   = 253_402_300_799_999
	longestTime  = latestTime - earliestTime
)

// checkRecord checks what a record has beside its fields and its verdict.
func checkRecord(r record) error {
	switch {
	case !resource.ValidID(r.ID):
		return errors.New("id: must be a UUID in lower case")
	case auth.CheckName(r.Client) != nil:
		return errors.New("client: is not a client's name")
	case len(r.Key) > maxKeyLength || !keyShape.MatchString(r.Key):
		return errors.New("key: is not an idempotency key")
	case !hashShape.MatchString(r.RequestHash):
		return errors.New("request_hash: is not a SHA-256 hash in hex")
	case !isTime(r.TakenAt) || !isTime(r.CancelRequestedAt):
		return errors.New("a time is outside the years 1 to 9999")
	case r.KeyWindow < 0 || r.KeyWindow > longestTime:
		return errors.New("key_window: is out of range")
	case r.KeyExpiresIn < -longestTime || r.KeyExpiresIn > longestTime:
		return errors.New("key_expires_in: is out of range")
	case r.Fields.size() > maxFieldsBytes:
		return fmt.Errorf("fields: may have at most %d bytes", maxFieldsBytes)
	}
	return nil
}

func isTime(ms int64) bool { return ms >= earliestTime && ms <= latestTime }

// keyTimeLeft is never more than the key's window.
func (r record) keyTimeLeft() int64 { return min(r.KeyExpiresIn, r.KeyWindow) }
