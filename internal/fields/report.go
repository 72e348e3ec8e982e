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

func (r *report) check(name string, err error) {
	if err != nil {
		r.bad = append(r.bad, problem.Field{Field: name, Detail: err.Error()})
	}
}

func (r *report) finish(what string, given iter.Seq[string]) error {
	var unknown []string
	for name := range given {
		if !slices.Contains(r.known, name) {
			unknown = append(unknown, name)
		}
	}
	slices.Sort(unknown)
	for _, name := range unknown {
		r.check(name, fmt.Errorf("is not a %s of this request, which takes %s", what, cmp.Or(strings.Join(r.known, ", "), "none")))
	}
	return problem.Invalid(r.bad...)
}
