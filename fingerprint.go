package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"orderd/internal/fields"
)

// maxDepth bounds the recursion below. The body itself is at depth 1.
const maxDepth = 32

// payload is a request body that has been parsed.
type payload struct {
	sent    []byte // as the caller spelled it, in UTF-8
	members object
	hash    string
}

// object is an object's members, with their values in canonical form.
type object map[string][]byte

// fingerprint decides when two bodies are the same payload: when they have one
// canonical form. That form is RFC 8785 with two changes:
//
//  1. Members whose value is null are removed, because many clients send null
//     for "absent". Nulls in arrays stay, and so do empty objects.
//  2. Numbers keep their exact value. A float would make one number of
//     9007199254740992 and 9007199254740993.
//
// Hashes are stored, so the form can never change: a retry may span an upgrade.
// examples/fingerprint-cases.json pins it, for this code and for any port.
func fingerprint(body []byte) (payload, error) {
	if len(bytes.Trim(body, jsonSpace)) == 0 {
		body = []byte("{}")
	}
	// The decoder refuses repeated names, invalid UTF-8 and lone surrogates.
	dec := jsontext.NewDecoder(bytes.NewBuffer(body))
	if dec.PeekKind() != '{' {
		if _, err := dec.ReadToken(); err != nil {
			return payload{}, err
		}
		return payload{}, errors.New("the top level must be an object")
	}
	members, err := readObject(dec)
	if err != nil {
		return payload{}, err
	}
	if len(bytes.Trim(body[dec.InputOffset():], jsonSpace)) > 0 {
		return payload{}, errors.New("trailing data after the object")
	}
	canonical := members.appendTo(make([]byte, 0, len(body)))
	sum := sha256.Sum256(canonical)
	return payload{sent: body, members: members, hash: hex.EncodeToString(sum[:])}, nil
}

// parseFields reads a body that needs no hash by the same rule.
func parseFields(body []byte) (*fields.Body, error) {
	p, err := fingerprint(body)
	return fields.NewBody(p.members, p.sent), err
}

const jsonSpace = " \t\r\n"

// appendValue appends the canonical form of the next value.
func appendValue(out []byte, dec *jsontext.Decoder) ([]byte, error) {
	kind := dec.PeekKind()
	if kind != '{' && kind != '[' {
		return appendScalar(out, dec)
	}
	if dec.StackDepth() == maxDepth {
		tooDeep := fmt.Errorf("nested deeper than %d levels", maxDepth)
		return nil, &jsontext.SyntacticError{ByteOffset: dec.InputOffset(), Err: tooDeep}
	}
	if kind == '[' {
		return appendArray(out, dec)
	}
	members, err := readObject(dec)
	if err != nil {
		return nil, err
	}
	return members.appendTo(out), nil
}

func appendScalar(out []byte, dec *jsontext.Decoder) ([]byte, error) {
	token, err := dec.ReadToken()
	if err != nil {
		return nil, err
	}
	switch token.Kind() {
	case '"':
		return jsontext.AppendQuote(out, token.String())
	case '0': // the kind of every number
		return append(out, canonicalNumber(token.String())...), nil
	default: // true, false or null
		return append(out, token.String()...), nil
	}
}

// readObject reads the next value, which is an object, and leaves out its null members.
func readObject(dec *jsontext.Decoder) (object, error) {
	if _, err := dec.ReadToken(); err != nil {
		return nil, err
	}
	members := object{}
	for dec.PeekKind() != '}' {
		token, err := dec.ReadToken()
		if err != nil {
			return nil, err
		}
		name := token.String()
		value, err := appendValue(nil, dec)
		if err != nil {
			return nil, err
		}
		if string(value) != "null" {
			members[name] = value
		}
	}
	_, err := dec.ReadToken()
	return members, err
}

// appendTo appends the object with its members sorted by name.
func (o object) appendTo(out []byte) []byte {
	names := slices.AppendSeq(make([]string, 0, len(o)), maps.Keys(o))
	slices.SortFunc(names, compareUTF16)
	out = append(out, '{')
	for i, name := range names {
		if i > 0 {
			out = append(out, ',')
		}
		out, _ = jsontext.AppendQuote(out, name) // valid: it was decoded
		out = append(out, ':')
		out = append(out, o[name]...)
	}
	return append(out, '}')
}

// compareUTF16 sorts as RFC 8785 does. That is by bytes, except that the characters
// U+E000 to U+FFFF, whose first byte is EE or EF, come after all others.
func compareUTF16(a, b string) int {
	rank := func(c byte) int {
		if c == 0xEE || c == 0xEF {
			return int(c) + 0x100
		}
		return int(c)
	}
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] {
			return rank(a[i]) - rank(b[i])
		}
	}
	return len(a) - len(b)
}

func appendArray(out []byte, dec *jsontext.Decoder) ([]byte, error) {
	_, err := dec.ReadToken()
	if err != nil {
		return nil, err
	}
	out = append(out, '[')
	for i := 0; dec.PeekKind() != ']'; i++ {
		if i > 0 {
			out = append(out, ',')
		}
		out, err = appendValue(out, dec)
		if err != nil {
			return nil, err
		}
	}
	_, err = dec.ReadToken()
	return append(out, ']'), err
}

// canonicalNumber lays a JSON number out as RFC 8785 does, working on its digits.
func canonicalNumber(number string) string {
	sign := ""
	if number[0] == '-' {
		sign = "-"
		number = number[1:]
	}
	mantissa, exponent, _ := strings.Cut(strings.ToLower(number), "e")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimLeft(whole+fraction, "0")
	if digits == "" {
		return "0"
	}
	// The value is d.ddd × 10^power. JSON sets no limit on an exponent.
	power := new(big.Int)
	if exponent != "" {
		power.SetString(exponent, 10)
	}
	power.Add(power, big.NewInt(int64(len(digits)-len(fraction)-1)))
	digits = strings.TrimRight(digits, "0")

	// Very large and very small numbers keep an exponent.
	if !power.IsInt64() || power.Int64() < -6 || power.Int64() > 20 {
		if len(digits) > 1 {
			digits = digits[:1] + "." + digits[1:]
		}
		return fmt.Sprintf("%s%se%+d", sign, digits, power)
	}
	point := int(power.Int64()) + 1 // how many digits come before the decimal point
	switch {
	case point <= 0:
		return sign + "0." + strings.Repeat("0", -point) + digits
	case point < len(digits):
		return sign + digits[:point] + "." + digits[point:]
	default:
		return sign + digits + strings.Repeat("0", point-len(digits))
	}
}
