// Package web is the HTTP machinery under the routes: reading a request,
// writing a response, listening and stopping.
package web

import (
	"crypto/rand"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gorilla/mux"

	"orderd/internal/auth"
	"orderd/internal/fields"
	"orderd/internal/problem"
)

// Call is one request and what became of it.
type Call struct {
	Request *http.Request
	Route   string // the pattern that matched, such as /orders/{id}
	ID      string // sent as X-Request-Id, and logged
	Start   time.Time
	Caller  auth.Identity

	// The result, for the log and the metrics.
	Status  int // 0 until the response has begun
	Outcome Outcome
	Code    problem.Code
	Cause   error // of a failure; for the log, never for the caller

	w http.ResponseWriter
}

// Handler answers a call, or returns the error to answer with.
type Handler = func(*Call) error

// NewCall starts a call that matched route.
func NewCall(w http.ResponseWriter, r *http.Request, route string) *Call {
	c := &Call{Request: r, Route: route, ID: rand.Text(), Start: time.Now(), Outcome: OK, w: w}
	c.Header().Set("X-Request-Id", c.ID)
	return c
}

// Pick returns the handler for the request's method. HEAD is served as GET.
func (c *Call) Pick(methods map[string]Handler) (Handler, error) {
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

// ObjectID is {id} in the path. A UUID is the same in any letter case.
func (c *Call) ObjectID() string { return strings.ToLower(c.Var("id")) }

// Path is the request's path with {id} in lower case, so that each object has one path.
func (c *Call) Path() string {
	return strings.Replace(c.Request.URL.Path, c.Var("id"), c.ObjectID(), 1)
}

// Key reads the Idempotency-Key header.
func (c *Call) Key() (string, error) {
	return ParseKey(c.Request.Header.Values("Idempotency-Key")...)
}

// QueriedKey reads a query that has a key, and nothing else.
func (c *Call) QueriedKey() (string, error) {
	q := c.Query()
	key := q.Text("key", func(text string) (string, error) {
		if text == "" {
			return "", errors.New("is required")
		}
		return ParseKey(text)
	})
	return key, q.Err()
}

// Query starts reading the query.
func (c *Call) Query() *fields.Query { return fields.NewQuery(c.rawQuery()) }

// NoQuery refuses any query string.
func (c *Call) NoQuery() error {
	if c.rawQuery() == "" {
		return nil
	}
	if err := c.Query().Err(); err != nil {
		return err
	}
	return problem.Invalid(problem.Field{Field: "query", Detail: "must be empty"})
}

// rawQuery is the query without the parameter "_", which jQuery and others add to a
// GET to get past caches.
func (c *Call) rawQuery() string {
	query := c.Request.URL.RawQuery
	isRead := c.Request.Method == http.MethodGet || c.Request.Method == http.MethodHead
	if query == "" || !isRead {
		return query
	}
	var kept []string
	for parameter := range strings.SplitSeq(query, "&") {
		if !strings.HasPrefix(parameter, "_=") {
			kept = append(kept, parameter)
		}
	}
	return strings.Join(kept, "&")
}
