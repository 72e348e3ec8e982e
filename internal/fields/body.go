// Package fields reads the named values of a request, from its body or its
// query, and reports every bad one at once.
package fields

import (
	"errors"
	"maps"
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
// it was sent. Fields come from the first, so that payloads with one fingerprint
// get one verdict.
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

// Text reads a string.
func (b *Body) Text(name string, parse Parser) string {
	return b.parse(name, b.take(name, `"`, "a string"), parse)
}

// Decimal reads a string, which may have spaces around it, or a number.
func (b *Body) Decimal(name string, parse Parser) string {
	return b.parse(name, b.take(name, `"0`, "a decimal string or a number"), func(text string) (string, error) {
		return parse(strings.TrimSpace(text))
	})
}

// Bool reads true or false.
func (b *Body) Bool(name string) bool {
	return b.take(name, "tf", "true or false").Kind() == 't'
}

// Object reads an optional object as it was sent, with its nulls, its order and
// the spelling of its numbers.
func (b *Body) Object(name string) db.JSON {
	if !b.Has(name) || b.take(name, "{", "a JSON object") == nil {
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

// take returns the field if it is of one of the jsontext kinds, or else nil.
func (b *Body) take(name, kinds, want string) jsontext.Value {
	b.known = append(b.known, name)
	value, ok := b.members[name]
	switch {
	case !ok:
		b.check(name, errors.New("is required"))
	case strings.IndexByte(kinds, byte(jsontext.Value(value).Kind())) < 0:
		b.check(name, errors.New("must be "+want))
	default:
		return value
	}
	return nil
}

func (b *Body) parse(name string, value jsontext.Value, parse Parser) string {
	if value == nil {
		return ""
	}
	if value.Kind() == '"' {
		value, _ = jsontext.AppendUnquote(nil, value) // valid: it was decoded
	}
	text, err := parse(string(value))
	b.check(name, err)
	return text
}
