package web

import (
	"slices"
	"strings"

	"orderd/internal/problem"
)

const maxKeyLength = 255

// ParseKey reads a key from the lines of the Idempotency-Key header. It may be
// bare, or a quoted string as in RFC 8941: abc and "abc" are the same key.
func ParseKey(lines ...string) (string, error) {
	if len(lines) > 1 {
		return "", problem.New(problem.KeyInvalid, "Idempotency-Key must be sent only once")
	}
	key := strings.Join(lines, "")
	if strings.HasPrefix(key, `"`) {
		unquoted, ok := unquote(key)
		if !ok && repeatsItself(key) {
			return "", keyRepeated()
		}
		if !ok {
			return "", problem.New(problem.KeyInvalid, `A quoted key must end at its closing quote, and may escape only \" and \\`)
		}
		key = unquoted
	}
	switch {
	case key == "":
		return "", problem.New(problem.KeyMissing, "Send an Idempotency-Key header: a new value, such as a UUID, for each new request, and the same one for its retries")
	case strings.ContainsFunc(key, func(r rune) bool { return r < ' ' || r > '~' }):
		return "", problem.New(problem.KeyInvalid, "A key may have only printable ASCII characters")
	case len(key) > maxKeyLength:
		return "", problem.New(problem.KeyInvalid, "A key may have at most %d characters, not %d", maxKeyLength, len(key))
	}
	return key, nil
}

// KeySentOnce refuses a header such as "abc, abc", which is how many clients and
// proxies join two header lines. Taken for a new key, it would place the order twice.
//
// Call it after the look-up: a key of this shape that is already stored must replay.
func (c *Call) KeySentOnce() error {
	line := c.Request.Header.Get("Idempotency-Key")
	if strings.HasPrefix(line, `"`) || !repeatsItself(line) { // between quotes, a comma joins nothing
		return nil
	}
	return keyRepeated()
}

func keyRepeated() error {
	return problem.New(problem.KeyInvalid, "Idempotency-Key must be sent only once, and this is one key repeated with commas; on a retry, set the header rather than add to it")
}

// repeatsItself says whether line is one key, which may have commas of its own,
// two or more times over.
func repeatsItself(line string) bool {
	if !strings.Contains(line, ",") || strings.Trim(line, `, "`) == "" {
		return false
	}
	parts := strings.Split(line, ",")
	for i, part := range parts {
		parts[i] = strings.Trim(part, ` "`)
	}
	// The parts repeat with period n if shifting them by n changes nothing.
	for n := 1; n <= len(parts)/2; n++ {
		if len(parts)%n == 0 && slices.Equal(parts[n:], parts[:len(parts)-n]) {
			return true
		}
	}
	return false
}

// unquote decodes an RFC 8941 string, and says whether it is well formed.
func unquote(quoted string) (string, bool) {
	var key []byte
	for i := 1; i < len(quoted); i++ {
		switch quoted[i] {
		case '"':
			return string(key), i == len(quoted)-1
		case '\\':
			i++
			if i == len(quoted) || (quoted[i] != '"' && quoted[i] != '\\') {
				return "", false
			}
		}
		key = append(key, quoted[i])
	}
	return "", false
}
