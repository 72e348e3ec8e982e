package check

import (
	"net/http"
	"strings"
)

// Exchange is a request and its answer. The user's headers are left out, since
// they hold secrets.
type Exchange struct {
	draft

	Method string `json:"method"`
	URL    string `json:"url"`
	Body   string `json:"body"`

	Status   int    `json:"status,omitempty"`
	Location string `json:"location,omitempty"`
	Response string `json:"response,omitempty"`
	ID       string `json:"id,omitempty"`
	Refusal  bool   `json:"refusal,omitempty"` // a 2xx with the --error-field
	Error    string `json:"error,omitempty"`
	HungUp   bool   `json:"hung_up,omitempty"`
}

// draft is a request before it is built: the parts of it that a situation chooses.
type draft struct {
	Key         string `json:"key"`
	KeyHeader   string `json:"key_header,omitempty"` // if not the usual one
	OtherClient bool   `json:"other_client,omitempty"`

	template      string // the body, with {{key}} still in it
	mark          string // what {{key}} becomes, if not the key
	instance      int    // which --url
	otherEndpoint bool
}

// bareKey is the key without the quotes that one situation adds.
func (d draft) bareKey() string { return strings.Trim(d.Key, `"`) }

// elsewhere is true of a request by the other client or to the other endpoint. --count
// need not see the object that it makes.
func (d draft) elsewhere() bool { return d.OtherClient || d.otherEndpoint }

func (e Exchange) succeeded() bool { return e.Status/100 == 2 && !e.Refusal }

func (e Exchange) created() bool { return e.succeeded() && e.ID != "" }

func (e Exchange) lacksID() bool { return e.succeeded() && e.ID == "" }

// namedByKey is true if a second object on this key would have the same id, as with --id none.
func (e Exchange) namedByKey() bool { return strings.Contains(e.ID, e.bareKey()) }

// refused is true of a 4xx, or of a 2xx with the --error-field. It leaves out 408 and
// 429, which say nothing of the request itself.
func (e Exchange) refused() bool {
	if e.Status == http.StatusRequestTimeout || e.Status == http.StatusTooManyRequests {
		return false
	}
	return e.Refusal || e.Status/100 == 4
}

// turnedAway is true of the statuses for a token or a quota that has run out.
func (e Exchange) turnedAway() bool {
	switch e.Status {
	case http.StatusUnauthorized, http.StatusPaymentRequired, http.StatusForbidden, http.StatusTooManyRequests:
		return true
	default:
		return false
	}
}

// conflict is the refusal that says "this is done, or being done".
func (e Exchange) conflict() bool {
	return e.Status == http.StatusConflict || e.Status == http.StatusLocked || e.Status == http.StatusTooEarly
}

// denied is a refusal whose status tells the caller that nothing was done.
func (e Exchange) denied() bool { return e.refused() && !e.conflict() && !e.Refusal }

// mismatch is the refusal that a used key with another payload should get.
func (e Exchange) mismatch() bool { return e.Status == http.StatusUnprocessableEntity || e.Refusal }

// failed is true of a server error, and of no answer at all.
func (e Exchange) failed() bool { return e.Status/100 == 5 || e.Error != "" }
