package fields

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"strconv"
)

// Query is a query string being read. For a bad parameter a getter returns the
// default, and Err reports it.
type Query struct {
	values url.Values
	report
}

// NewQuery takes a URL's raw query.
func NewQuery(raw string) *Query {
	values, err := url.ParseQuery(raw)
	q := &Query{values: values}
	if err != nil {
		q.check("query", fmt.Errorf("is malformed: %w", err))
	}
	return q
}

// Text reads a parameter. parse gets "" for one that is absent.
func (q *Query) Text(name string, parse Parser) string {
	q.known = append(q.known, name)
	if len(q.values[name]) > 1 {
		q.check(name, errors.New("must be given only once"))
	}
	text, err := parse(q.values.Get(name))
	q.check(name, err)
	return text
}

// Int reads an optional whole number from least to most.
func (q *Query) Int(name string, fallback, least, most int) int {
	given := q.values.Has(name)
	q.Text(name, func(text string) (string, error) {
		if n, err := strconv.Atoi(text); err == nil && least <= n && n <= most {
			fallback = n
		} else if given {
			return "", fmt.Errorf("must be a whole number from %d to %d", least, most)
		}
		return text, nil
	})
	return fallback
}

// Err reports the bad parameters, and those that no getter asked for.
func (q *Query) Err() error { return q.finish("parameter", maps.Keys(q.values)) }
