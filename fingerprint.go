package main

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/big"
	"slices"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

// maxDepth bounds the recursion below. The body itself is at depth 1.
const maxDepth = 32

// payload is a request body, read.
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
func fingerprint(body []byte) (payload, error) {
	sent, err := toUTF8(body)
	if err != nil {
		return payload{}, err
	}
	if len(bytes.Trim(sent, jsonSpace)) == 0 {
		sent = []byte("{}")
	}
	// The decoder refuses repeated names, invalid UTF-8 and lone surrogates.
	dec := jsontext.NewDecoder(bytes.NewBuffer(sent))
	if dec.PeekKind() != '{' {
		_, err := dec.ReadToken()
		return payload{}, locate(sent, 0, cmp.Or(err, errors.New("the top level must be an object")))
	}
	members, err := readObject(dec)
	if err != nil {
		return payload{}, locate(sent, dec.InputOffset(), err)
	}
	if rest := bytes.TrimLeft(sent[dec.InputOffset():], jsonSpace); len(rest) > 0 {
		return payload{}, locate(sent, int64(len(sent)-len(rest)), errors.New("trailing data after the object"))
	}
	sum := sha256.Sum256(members.appendTo(make([]byte, 0, len(sent))))
	return payload{sent: sent, members: members, hash: hex.EncodeToString(sum[:])}, nil
}

const jsonSpace = " \t\r\n"

// appendValue appends the canonical form of the next value.
func appendValue(out []byte, dec *jsontext.Decoder) ([]byte, error) {
	switch kind := dec.PeekKind(); {
	case (kind == '{' || kind == '[') && dec.StackDepth() == maxDepth:
		return nil, fmt.Errorf("nested deeper than %d levels", maxDepth)
	case kind == '{':
		members, err := readObject(dec)
		return members.appendTo(out), err
	case kind == '[':
		return appendArray(out, dec)
	}
	switch token, err := dec.ReadToken(); {
	case err != nil:
		return nil, err
	case token.Kind() == '"':
		return jsontext.AppendQuote(out, token.String())
	case token.Kind() == '0': // any number: change 2
		return append(out, canonicalNumber(token.String())...), nil
	default: // true, false, null
		return append(out, token.String()...), nil
	}
}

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
		if string(value) != "null" { // change 1
			members[name] = value
		}
	}
	_, err := dec.ReadToken()
	return members, err
}

func (o object) appendTo(out []byte) []byte {
	names := slices.AppendSeq(make([]string, 0, len(o)), maps.Keys(o))
	slices.SortFunc(names, compareUTF16)
	out = append(out, '{')
	for i, name := range names {
		if i > 0 {
			out = append(out, ',')
		}
		out, _ = jsontext.AppendQuote(out, name) // valid: it was decoded
		out = append(append(out, ':'), o[name]...)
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
		if out, err = appendValue(out, dec); err != nil {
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
		sign, number = "-", number[1:]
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

	if !power.IsInt64() || power.Int64() < -6 || power.Int64() > 20 {
		return fmt.Sprintf("%s%se%+d", sign, strings.TrimSuffix(digits[:1]+"."+digits[1:], "."), power)
	}
	switch point := int(power.Int64()) + 1; {
	case point <= 0:
		return sign + "0." + strings.Repeat("0", -point) + digits
	case point < len(digits):
		return sign + digits[:point] + "." + digits[point:]
	default:
		return sign + digits + strings.Repeat("0", point-len(digits))
	}
}

// toUTF8 undoes the encodings that files saved on Windows announce with a
// byte-order mark. Bad UTF-16 is refused: mending it would merge payloads.
func toUTF8(body []byte) ([]byte, error) {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(body, []byte("\xff\xfe")):
		order = binary.LittleEndian
	case bytes.HasPrefix(body, []byte("\xfe\xff")):
		order = binary.BigEndian
	default:
		return bytes.TrimPrefix(body, []byte("\xef\xbb\xbf")), nil
	}
	if len(body)%2 != 0 {
		return nil, fmt.Errorf("UTF-16 ends in half a character, at byte %d", len(body)-1)
	}
	var out []byte
	for i := 2; i < len(body); i += 2 {
		r := rune(order.Uint16(body[i:]))
		if utf16.IsSurrogate(r) {
			var low rune
			if i+2 < len(body) {
				low = rune(order.Uint16(body[i+2:]))
			}
			if r = utf16.DecodeRune(r, low); r == utf8.RuneError {
				return nil, fmt.Errorf("lone surrogate in UTF-16, at byte %d", i)
			}
			i += 2
		}
		out = utf8.AppendRune(out, r)
	}
	return out, nil
}

// locate says where in text an error lies.
func locate(text []byte, offset int64, err error) error {
	within := ""
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		offset, err = syntax.ByteOffset, syntax.Err
		if syntax.JSONPointer != "" {
			within = fmt.Sprintf(" (in %.100s)", syntax.JSONPointer)
		}
	}
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = errors.New("it ends too early")
	case bytes.IndexByte(text, 0) >= 0:
		err = fmt.Errorf("%w (is it UTF-16 without a byte-order mark, or UTF-32? Save it as UTF-8)", err)
	}
	before := text[:offset]
	line := bytes.Count(before, []byte("\n")) + 1
	column := utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]) + 1
	return fmt.Errorf("%w, at line %d, column %d%s", err, line, column, within)
}
