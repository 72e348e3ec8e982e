// Package web is the HTTP machinery under the routes: reading a request,
// writing a response, listening and stopping.
package web

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/gorilla/mux"

	"orderd/internal/fields"
	"orderd/internal/problem"
	"orderd/internal/tokens"
)

const maxBodyBytes = 64 << 10

// Call is one request and what became of it.
type Call struct {
	Request *http.Request
	Route   string
	ID      string
	Start   time.Time
	Caller  tokens.Identity

	Status  int
	Outcome Outcome
	Code    problem.Code
	Cause   error // of a failure; for the log, never for the caller

	w http.ResponseWriter
}

// NewCall starts a call that matched route.
func NewCall(w http.ResponseWriter, r *http.Request, route string) *Call {
	c := &Call{Request: r, Route: route, ID: rand.Text(), Start: time.Now(), Outcome: OK, w: w}
	c.Header().Set("X-Request-Id", c.ID)
	return c
}

// Pick returns the handler for the request's method. HEAD is served as GET.
func (c *Call) Pick(methods map[string]func(*Call) error) (func(*Call) error, error) {
	method := c.Request.Method
	if method == http.MethodHead {
		method = http.MethodGet
	}
	if handle, ok := methods[method]; ok {
		return handle, nil
	}
	if len(methods) == 0 {
		return nil, problem.New(problem.NotFound, "There is no such route; /openapi.json lists them")
	}
	allowed := slices.Collect(maps.Keys(methods))
	if methods[http.MethodGet] != nil {
		allowed = append(allowed, http.MethodHead)
	}
	slices.Sort(allowed)
	allow := strings.Join(allowed, ", ")
	c.Header().Set("Allow", allow)
	return nil, problem.New(problem.MethodNotAllowed, "This route takes %s", allow)
}

// Var is a variable of the path.
func (c *Call) Var(name string) string { return mux.Vars(c.Request)[name] }

// Query starts reading the query.
func (c *Call) Query() *fields.Query { return fields.NewQuery(c.Request.URL.RawQuery) }

// NoQuery refuses any query string.
func (c *Call) NoQuery() error {
	if c.Request.URL.RawQuery == "" {
		return nil
	}
	if err := c.Query().Err(); err != nil {
		return err
	}
	return problem.Invalid(problem.Field{Field: "query", Detail: "must be empty"})
}

// ReadBody reads the body, whatever its Content-Type, up to the limit.
func (c *Call) ReadBody() ([]byte, error) {
	for _, line := range c.Request.Header.Values("Content-Encoding") {
		for encoding := range strings.SplitSeq(line, ",") {
			if encoding = strings.TrimSpace(encoding); encoding != "" && !strings.EqualFold(encoding, "identity") {
				c.Header().Set("Accept-Encoding", "identity")
				return nil, problem.New(problem.UnsupportedEncoding, "Send the body uncompressed, without Content-Encoding")
			}
		}
	}
	var (
		body []byte
		err  error = &http.MaxBytesError{}
	)
	if c.Request.ContentLength <= maxBodyBytes {
		body, err = io.ReadAll(http.MaxBytesReader(c.w, c.Request.Body, maxBodyBytes))
	}
	switch _, tooLarge := errors.AsType[*http.MaxBytesError](err); {
	case err == nil:
		return body, nil
	case tooLarge:
		c.Header().Set("Connection", "close") // rather than wait for the rest
		return nil, problem.New(problem.BodyTooLarge, "A body may have at most %d bytes", maxBodyBytes)
	case errors.Is(err, os.ErrDeadlineExceeded):
		// The link is at fault, not the request, and clients retry only a 5xx.
		return nil, problem.New(problem.Unavailable, "The body did not arrive in time; send the same request again")
	default:
		return nil, problem.New(problem.InvalidJSON, "The body broke off after %d bytes", len(body))
	}
}

// Recover turns a panic in fn into an error.
func Recover(fn func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
		}
	}()
	return fn()
}
