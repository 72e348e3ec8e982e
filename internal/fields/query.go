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
	raw, _ := q.take(name)
	text, err := parse(raw)
	q.check(name, err)
	return text
}

// Given reads an optional parameter. Unlike Text, it does not call parse for one
// that is absent, so parse can refuse one that is there and empty.
func (q *Query) Given(name string, parse Parser) string {
	raw, given := q.take(name)
	if !given {
		return ""
	}
	text, err := parse(raw)
	q.check(name, err)
	return text
}

// Int reads an optional whole number from least to most.
func (q *Query) Int(name string, fallback, least, most int) int {
	text, given := q.take(name)
	if !given {
		return fallback
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < least || n > most {
		q.check(name, fmt.Errorf("must be a whole number from %d to %d", least, most))
		return fallback
	}
	return n
}

// Err reports the bad parameters, and those that no getter asked for.
func (q *Query) Err() error { return q.finish("parameter", maps.Keys(q.values)) }

// take returns a parameter's text, and notes that the route knows its name.
func (q *Query) take(name string) (text string, given bool) {
	q.known = append(q.known, name)
	if len(q.values[name]) > 1 {
		q.check(name, errors.New("must be given only once"))
	}
	return q.values.Get(name), q.values.Has(name)
}
