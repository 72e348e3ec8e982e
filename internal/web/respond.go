package web

import (
	"io"
	"net/http"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"orderd/internal/problem"
)

// JSON is the content type of a result.
const JSON = "application/json"

// Outcome is what became of a call, in a word.
type Outcome string

// The outcomes.
const (
	Created  Outcome = "created"  // a keyed request was carried out
	Replayed Outcome = "replayed" // a keyed request got its stored response
	Mismatch Outcome = "mismatch" // the key belongs to another request
	Refused  Outcome = "refused"  // any other 4xx
	Failed   Outcome = "failed"   // 5xx
	OK       Outcome = "ok"       // a request without a key succeeded
)

// Header is the response's header.
func (c *Call) Header() http.Header { return c.w.Header() }

// Send writes the response. It always returns nil, so that a handler can end with
// it: a caller that has hung up is not an error of the server's.
func (c *Call) Send(status int, contentType, body string) error {
	c.Status = status
	c.Header().Set("Content-Type", contentType)
	c.w.WriteHeader(status)
	_, _ = io.WriteString(c.w, body)
	return nil
}

// Reply sends result as JSON, unless there is an error to return instead.
func (c *Call) Reply(result any, err error) error {
	if err != nil {
		return err
	}
	body, err := json.Marshal(result)
	if err != nil {
		return err
	}
	return c.Send(http.StatusOK, JSON, string(body)+"\n")
}

// Fail sends p, and keeps cause for the log.
func (c *Call) Fail(p *problem.Problem, cause error) {
	c.Code = p.Code
	c.Cause = cause
	switch {
	case p.Status >= 500:
		c.Outcome = Failed
	case p.Code == problem.PayloadMismatch || p.Code == problem.EndpointMismatch:
		c.Outcome = Mismatch
	default:
		c.Outcome = Refused
	}
	switch p.Status {
	case http.StatusUnauthorized:
		c.Header().Set("WWW-Authenticate", `Bearer realm="orderd"`)
	case http.StatusServiceUnavailable:
		c.Header().Set("Retry-After", "1")
	}
	// A problem may quote a caller's invalid UTF-8. With that allowed, Marshal cannot fail.
	body, _ := json.Marshal(p, jsontext.AllowInvalidUTF8(true))
	_ = c.Send(p.Status, "application/problem+json", string(body)+"\n")
}
