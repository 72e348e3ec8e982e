package fields

import (
	"fmt"
)

// Either names the one of two fields that is there. If that is both or neither,
// it returns "" and Err reports it.
func (b *Body) Either(first, second string) string {
	switch hasFirst, hasSecond := b.Has(first), b.Has(second); {
	case hasFirst && hasSecond:
		b.known = append(b.known, first, second)
		b.check(second, fmt.Errorf("stands in place of %s; give only one of them", first))
	case hasFirst:
		return first
	case hasSecond:
		return second
	default:
		b.check(first, fmt.Errorf("is required, unless %s is given", second))
	}
	return ""
}

// Given reads an optional parameter. Unlike Text, it hands parse an empty one.
func (q *Query) Given(name string, parse Parser) string {
	if !q.values.Has(name) {
		q.known = append(q.known, name)
		return ""
	}
	return q.Text(name, parse)
}
