package idempotent

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/big"
	"strings"

	"github.com/go-json-experiment/json/jsontext" // for RFC 8785
)

const maxDepth = 32

// Fingerprint reads a JSON object, and returns its canonical form and the SHA-256
// of that form in hex. Every spelling of a payload has the same form. It is
// RFC 8785, except that null members are dropped and numbers keep all their digits.
func Fingerprint(r io.Reader) (canonical []byte, hash string, err error) {
	object, err := readObject(r)
	if err != nil {
		return nil, "", err
	}
	if depth(object) > maxDepth {
		return nil, "", fmt.Errorf("it is nested deeper than %d levels", maxDepth)
	}
	encoded, err := json.Marshal(normalize(object))
	if err != nil {
		return nil, "", err
	}
	value := jsontext.Value(encoded)
	err = value.Canonicalize(jsontext.CanonicalizeRawInts(false), jsontext.CanonicalizeRawFloats(false))
	if err != nil {
		return nil, "", err
	}
	return value, fmt.Sprintf("%x", sha256.Sum256(value)), nil
}

func readObject(r io.Reader) (map[string]any, error) {
	body, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	body = bytes.Trim(body, " \t\r\n")
	if len(body) == 0 {
		return map[string]any{}, nil
	}
	// IsValid refuses what encoding/json lets through: repeated names and bad Unicode.
	if !jsontext.Value(body).IsValid() {
		return nil, errors.New("it is malformed, or repeats a name")
	}
	if body[0] != '{' {
		return nil, errors.New("it is not an object")
	}
	var object map[string]any
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	err = decoder.Decode(&object)
	return object, err
}

// depth counts the levels of objects and arrays in value.
func depth(value any) int {
	deepest := 0
	switch value := value.(type) {
	case map[string]any:
		for _, member := range value {
			deepest = max(deepest, depth(member))
		}
	case []any:
		for _, item := range value {
			deepest = max(deepest, depth(item))
		}
	default:
		return 0
	}
	return deepest + 1
}

// normalize drops null members and respells numbers. It changes objects and arrays in place.
func normalize(value any) any {
	switch value := value.(type) {
	case map[string]any:
		for name, member := range value {
			if member == nil {
				delete(value, name)
			} else {
				value[name] = normalize(member)
			}
		}
	case []any:
		for i, item := range value {
			value[i] = normalize(item)
		}
	case json.Number:
		return json.Number(canonicalNumber(value.String()))
	}
	return value
}

// canonicalNumber works on the digits, since a float would merge different numbers.
func canonicalNumber(number string) string {
	unsigned := strings.TrimPrefix(number, "-")
	sign := strings.TrimSuffix(number, unsigned)
	mantissa, exponent, hasExponent := strings.Cut(strings.ToLower(unsigned), "e")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimLeft(whole+fraction, "0")
	if digits == "" {
		return "0"
	}

	// The value is d.ddd × 10^power. JSON sets no limit on an exponent.
	power := new(big.Int)
	if hasExponent {
		power.SetString(exponent, 10)
	}
	power.Add(power, big.NewInt(int64(len(digits)-len(fraction)-1)))
	digits = strings.TrimRight(digits, "0")
	if power.Cmp(big.NewInt(-6)) < 0 || power.Cmp(big.NewInt(20)) > 0 {
		mantissa = strings.TrimSuffix(digits[:1]+"."+digits[1:], ".")
		return fmt.Sprintf("%s%se%+d", sign, mantissa, power)
	}

	point := int(power.Int64()) + 1 // how many digits stand before the point
	switch {
	case point <= 0:
		return sign + "0." + strings.Repeat("0", -point) + digits
	case point < len(digits):
		return sign + digits[:point] + "." + digits[point:]
	default:
		return sign + digits + strings.Repeat("0", point-len(digits))
	}
}
