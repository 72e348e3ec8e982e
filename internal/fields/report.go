package fields

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"

	"orderd/internal/problem"
)

// report collects what is wrong with a body or a query.
type report struct {
	known []string // the names asked for
	bad   []problem.Field
}

// check records err, if there is one, as the fault of the named value.
func (r *report) check(name string, err error) {
	if err != nil {
		r.bad = append(r.bad, problem.Field{Field: name, Detail: err.Error()})
	}
}

// finish returns all the faults as one problem, or nil. A given name that no getter
// asked for is a fault too. what is "field" or "parameter".
func (r *report) finish(what string, given iter.Seq[string]) error {
	var unknown []string
	for name := range given {
		if !slices.Contains(r.known, name) {
			unknown = append(unknown, name)
		}
	}
	slices.Sort(unknown)
	for _, name := range unknown {
		takes := cmp.Or(strings.Join(r.known, ", "), "none")
		r.check(name, fmt.Errorf("is not a %s of this request, which takes %s", what, takes))
	}
	return problem.Invalid(r.bad...)
}
