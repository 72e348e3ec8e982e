package officesim

import (
	"fmt"
	"strings"
	"time"
)

// object is an order or a withdrawal, as the API shows it.
type object struct {
	ID                string    `json:"id"`
	ClientID          string    `json:"client_id"`
	CreatedAt         time.Time `json:"created_at"`
	TakenAt           time.Time `json:"taken_at"`
	CancelRequestedAt string    `json:"cancel_requested_at"`
	state
	fields
}

// state is what the office decides.
type state struct {
	Status      string `json:"status"`
	Reason      string `json:"reason"`
	DuplicateOf string `json:"duplicate_of"`
}

func (s state) String() string {
	switch {
	case s.Status == "":
		return "absent"
	case s.DuplicateOf != "":
		return s.Status + " of " + s.DuplicateOf
	case s.Reason != "":
		return fmt.Sprintf("%s (%q)", s.Status, s.Reason)
	}
	return s.Status
}

func (s state) open() bool { return s.Status == "new" || s.Status == "accepted" }

func (s state) finished() bool { return s.Status != "" && !s.open() }

// follows says whether s is further along the lifecycle than before.
func (s state) follows(before state) bool {
	return before.open() && s.Status != "new" && s.Status != before.Status
}

// fields are what the client gave.
type fields struct {
	ClientOrderID string  `json:"client_order_id"`
	Instrument    string  `json:"instrument"`
	Side          string  `json:"side"`
	Amount        string  `json:"amount"`
	Quantity      string  `json:"quantity"`
	Currency      string  `json:"currency"`
	LimitPrice    string  `json:"limit_price"`
	Metadata      rawJSON `json:"metadata"`
}

// rawJSON is JSON text that can be compared with ==.
type rawJSON string

func (r *rawJSON) UnmarshalJSON(text []byte) error {
	*r = rawJSON(text)
	return nil
}

type event struct {
	ID     string `json:"id"`
	Type   string `json:"type"`
	Client string `json:"client_id"`
	Data   object `json:"data"`
}

// what is the type without its kind, such as "created".
func (e event) what() string {
	_, what, _ := strings.Cut(e.Type, ".")
	return what
}

// change is what an event id stands for.
type change struct{ objectID, eventType string }

// request is a create, as a client sends it.
type request struct {
	branch    *branch // nil at the office
	client    string
	kind      string // order or withdrawal
	key       string
	reference string // the client_order_id, or ""
	body      string // no two different requests of a life have the same
}

// account is the client's name at the office.
func (r request) account() string {
	if r.branch == nil {
		return r.client
	}
	return r.branch.name + ":" + r.client
}

// taken is an object that a client was told of, and its history through all restores.
type taken struct {
	request
	object           // as in the answer
	answer string    // byte for byte
	at     time.Time // by the true clock
	shared bool

	// afterStop says that it was taken just after a reboot or a restore. However long
	// the stop was, it has counted as one window at most.
	afterStop bool

	asked map[state]bool // by the office's operators
	given map[state]bool // in the office's feed

	acknowledged       bool // every copy of it knows that the office has announced it
	cancelAsked        bool
	cancelledBeforeUp  bool // no copy without the cancel can reach the office
	lostToRival        bool // it has arrived as a duplicate, or may have been rejected for a conflict
	rolledBack         bool // a restore has changed what the office holds of it
	decidedInAllCopies bool // at that restore, no box or backup had it as new
}

func (o *taken) path() string { return "/" + o.kind + "s/" + o.ID }

func (o *taken) String() string {
	return fmt.Sprintf("%s %s (%s, key %s, client_order_id %q)", o.kind, o.ID, o.account(), o.key, o.reference)
}
