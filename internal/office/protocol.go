package office

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"orderd/internal/db"
)

// protocolVersion changes only if an older peer would misread a message. A member
// can be added without that, because both ends ignore those that they do not know.
const protocolVersion = 1

// The limits of one exchange. Sizes are those of the JSON, before compression.
const (
	MaxRequestBytes = 1 << 20 // both as sent, and after decompression
	maxAnswerBytes  = 8 << 20
	maxBatchBytes   = 512 << 10 // of the objects in one direction; the first always fits
	maxBatchObjects = 1000
	maxWait         = 45 * time.Second

	// A client's body has at most 64 KiB, which can triple on its way to UTF-8.
	maxFieldsBytes = 200 << 10

	recordOverhead = 400 // about what a record takes without its fields
)

// request is the body of POST /sync.
type request struct {
	Version int    `json:"version"`
	Nonce   string `json:"nonce"`         // the answer repeats it, so no cache can stand in for the office
	Join    bool   `json:"join,omitzero"` // only ask who the office is

	place
	Objects  records `json:"objects,omitzero"`
	MaxBytes int     `json:"max_bytes"`     // of the objects that may come down
	Wait     int     `json:"wait,omitzero"` // seconds, if nothing goes up and nothing has changed
	Report   report  `json:"report"`
}

// place is how far a box has come in the office's history of its objects.
type place struct {
	Newest position `json:"newest"` // the newest change that the box has heard of
	Cursor int64    `json:"cursor"` // the box has applied the changes up to this number

	// Start was the newest change when the box last began from nothing. Of the objects
	// that have not changed since, it needs only those that are unfinished or have a live key.
	Start int64 `json:"start"`
}

// position names a change. A restored office gives the same numbers to other
// changes, so a position has a random stamp too.
type position struct {
	Number int64 `json:"number"`
	Stamp  int64 `json:"stamp"`
}

// report is what a box says of itself, for GET /admin/boxes.
type report struct {
	Version  string `json:"version"`
	Waiting  int64  `json:"waiting"`
	DiskRoom *int64 `json:"disk_room_bytes,omitzero"`
	Clock    int64  `json:"clock"`
}

// answer is the body of a 200 from POST /sync.
type answer struct {
	Version int    `json:"version"`
	Nonce   string `json:"nonce"`
	Office  string `json:"office"`
	Box     string `json:"box"`

	// Restored says that the office does not know the box's position. The box has to
	// begin again at the answer's place, and offer all that it keeps.
	Restored bool `json:"restored,omitzero"`

	place
	Results []result `json:"results,omitzero"` // one for each object of the request, in its order
	Objects records  `json:"objects,omitzero"` // those that changed after the request's cursor

	// Damaged has the ids of objects that changed too, but that the office cannot read.
	// The box offers them, so that they wait in its outbox until they are repaired.
	Damaged []string `json:"damaged,omitzero"`
}

// record is all that one end tells the other about an object.
type record struct {
	origin
	verdict
	KeyExpiresIn      int64 `json:"key_expires_in"` // a duration, so the two clocks need not agree
	CancelRequestedAt int64 `json:"cancel_requested_at,omitzero"`
}

// origin is the part of a record that never changes. Times are in milliseconds.
type origin struct {
	Kind        string   `json:"kind"`
	ID          string   `json:"id"`
	Client      string   `json:"client"` // its name on the box
	Key         string   `json:"key"`
	RequestHash string   `json:"request_hash"`
	TakenAt     int64    `json:"taken_at"`
	KeyWindow   int64    `json:"key_window"`
	Fields      fieldMap `json:"fields"`
}

// verdict is what the office has made of an object. Before the office has seen it,
// the status is "new" and there is no proof.
type verdict struct {
	Status        string `json:"status"`
	Reason        string `json:"reason,omitzero"`
	DuplicateOf   string `json:"duplicate_of,omitzero"`
	ConflictsWith string `json:"conflicts_with,omitzero"` // the object whose key or reference got this one rejected
	Proof         string `json:"proof,omitzero"`
}

// lostTo is the id of the object that had this one's key or reference first, or "".
func (v verdict) lostTo() string {
	if v.DuplicateOf != "" {
		return v.DuplicateOf
	}
	return v.ConflictsWith
}

// result answers one object of a request. It has a verdict or a refusal.
type result struct {
	ID      string   `json:"id"`
	Verdict *verdict `json:"verdict,omitzero"`
	Refusal refusal  `json:"refusal,omitzero"`
	Detail  string   `json:"detail,omitzero"`
}

// refusal says why the office has not taken an object.
type refusal string

const (
	invalid    refusal = "invalid"    // the box rejects the object
	unverified refusal = "unverified" // the object waits on the box, and is reported
)

func (r record) size() int { return recordOverhead + len(r.Key) + len(r.Reason) + r.Fields.size() }

// records is a batch of objects.
type records []record

func (all *records) size() int {
	size := 0
	for _, r := range *all {
		size += r.size()
	}
	return size
}

// UnmarshalJSONFrom stops at the limit of a batch. Otherwise a megabyte of "{},"
// would become a hundred megabytes of empty records.
func (all *records) UnmarshalJSONFrom(dec *jsontext.Decoder) error {
	start, err := dec.ReadToken()
	if err != nil {
		return err
	}
	if start.Kind() != '[' {
		return errors.New("must be an array")
	}
	for dec.PeekKind() != ']' {
		if len(*all) == maxBatchObjects {
			return fmt.Errorf("may have at most %d objects", maxBatchObjects)
		}
		var r record
		if err := json.UnmarshalDecode(dec, &r); err != nil {
			return err
		}
		*all = append(*all, r)
	}
	_, err = dec.ReadToken()
	return err
}

// Message is the body of a request or of an answer.
type Message struct {
	Body    []byte
	Gzipped bool
}

// smallestGzipped is the size below which compression would save less than a packet.
const smallestGzipped = 1024

func encode(v any, mayGzip bool) (Message, error) {
	text, err := json.Marshal(v)
	if err != nil {
		return Message{}, err
	}
	if !mayGzip || len(text) < smallestGzipped {
		return Message{Body: text}, nil
	}
	var packed bytes.Buffer
	w, err := gzip.NewWriterLevel(&packed, gzip.BestSpeed)
	if err != nil {
		return Message{}, err
	}
	if _, err := w.Write(text); err != nil {
		return Message{}, err
	}
	if err := w.Close(); err != nil {
		return Message{}, err
	}
	return Message{Body: packed.Bytes(), Gzipped: true}, nil
}

var errTooLarge = errors.New("the body is too large")

// decode reads the message into v, unless its JSON has more than limit bytes.
func (m Message) decode(v any, limit int) error {
	text := m.Body
	if m.Gzipped {
		r, err := gzip.NewReader(bytes.NewReader(m.Body))
		if err != nil {
			return err
		}
		text, err = io.ReadAll(io.LimitReader(r, int64(limit)+1))
		if err != nil {
			return err
		}
	}
	if len(text) > limit {
		return errTooLarge
	}
	return json.Unmarshal(text, v)
}

func seconds(n int) time.Duration { return time.Duration(n) * time.Second }

// reasonJSON spells a reason as the objects' tables hold it.
func reasonJSON(reason string) (db.JSON, error) {
	if reason == "" {
		return "", nil
	}
	quoted, err := json.Marshal(reason)
	return db.JSON(quoted), err
}
