// Package fields reads the named values of a request, from its body or its
// query, and reports every bad one at once.
package fields

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"orderd/internal/db"
)

// Parser checks a value and returns its normal form.
type Parser func(string) (string, error)

// Body is a JSON object being read. A getter requires its field; for a bad one
// it returns the zero value, and Err reports it.
type Body struct {
	members map[string][]byte
	sent    []byte
	report
}

// NewBody takes one valid object twice: as its members in canonical form, and as
// it was sent. Fields are read from the canonical form, so that payloads with the
// same fingerprint are all accepted or all refused.
func NewBody(members map[string][]byte, sent []byte) *Body {
	return &Body{members: members, sent: sent, report: report{known: make([]string, 0, 8)}}
}

// Has says whether an optional field is there.
func (b *Body) Has(name string) bool {
	_, ok := b.members[name]
	if !ok {
		b.known = append(b.known, name)
	}
	return ok
}

// Either returns the name of whichever of two fields is there. If both are, or
// neither, it returns "" and Err reports it.
func (b *Body) Either(first, second string) string {
	hasFirst := b.Has(first)
	hasSecond := b.Has(second)
	switch {
	case hasFirst && hasSecond:
		b.known = append(b.known, first, second)
		b.check(second, fmt.Errorf("stands in place of %s; give only one of them", first))
		return ""
	case hasFirst:
		return first
	case hasSecond:
		return second
	default:
		b.check(first, fmt.Errorf("is required, unless %s is given", second))
		return ""
	}
}

// Text reads a string.
func (b *Body) Text(name string, parse Parser) string {
	value := b.take(name, "a string", jsontext.KindString)
	return b.parse(name, value, parse)
}

// Decimal reads a string, which may have spaces around it, or a number.
func (b *Body) Decimal(name string, parse Parser) string {
	value := b.take(name, "a decimal string or a number", jsontext.KindString, jsontext.KindNumber)
	return b.parse(name, value, func(text string) (string, error) {
		return parse(strings.TrimSpace(text))
	})
}

// Bool reads true or false.
func (b *Body) Bool(name string) bool {
	value := b.take(name, "true or false", jsontext.KindTrue, jsontext.KindFalse)
	return value.Kind() == jsontext.KindTrue
}

// Object reads an optional object as it was sent, with its nulls, its order and
// the spelling of its numbers.
func (b *Body) Object(name string) db.JSON {
	if !b.Has(name) {
		return ""
	}
	if b.take(name, "a JSON object", jsontext.KindBeginObject) == nil {
		return ""
	}
	var sent map[string]jsontext.Value
	b.check(name, json.Unmarshal(b.sent, &sent))
	value := sent[name]
	b.check(name, value.Compact())
	return db.JSON(value)
}

// Err reports the bad fields, and those that no getter asked for.
func (b *Body) Err() error { return b.finish("field", maps.Keys(b.members)) }

// take returns the field if it is of one of the kinds, which want describes.
// Otherwise it reports the field and returns nil.
func (b *Body) take(name, want string, kinds ...jsontext.Kind) jsontext.Value {
	b.known = append(b.known, name)
	value, ok := b.members[name]
	if !ok {
		b.check(name, errors.New("is required"))
		return nil
	}
	if !slices.Contains(kinds, jsontext.Value(value).Kind()) {
		b.check(name, errors.New("must be "+want))
		return nil
	}
	return value
}

func (b *Body) parse(name string, value jsontext.Value, parse Parser) string {
	if value == nil {
		return ""
	}
	if value.Kind() == jsontext.KindString {
		value, _ = jsontext.AppendUnquote(nil, value) // cannot fail: the body is valid JSON
	}
	text, err := parse(string(value))
	b.check(name, err)
	return text
}
