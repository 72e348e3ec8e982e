// Package keys reads the Idempotency-Key header.
package keys

import (
	"strings"

	"orderd/internal/problem"
)

const maxLength = 255

// Parse reads a key from the header's lines. It may be bare, or a string as
// RFC 8941 has them; both spell one key.
func Parse(lines ...string) (string, error) {
	if len(lines) > 1 {
		return "", problem.New(problem.KeyInvalid, "Idempotency-Key must be sent only once")
	}
	key := strings.Join(lines, "")
	if strings.HasPrefix(key, `"`) {
		var ok bool
		if key, ok = unquote(key); !ok {
			return "", problem.New(problem.KeyInvalid, `A quoted key must end at its closing quote, and may escape only \" and \\`)
		}
	}
	switch {
	case key == "":
		return "", problem.New(problem.KeyMissing, "Send an Idempotency-Key header: a new value, such as a UUID, for each new request, and the same one for its retries")
	case strings.ContainsFunc(key, func(r rune) bool { return r < ' ' || r > '~' }):
		return "", problem.New(problem.KeyInvalid, "A key may have only printable ASCII characters")
	case len(key) > maxLength:
		return "", problem.New(problem.KeyInvalid, "A key may have at most %d characters, not %d", maxLength, len(key))
	}
	return key, nil
}

func unquote(quoted string) (string, bool) {
	var key []byte
	for i := 1; i < len(quoted); i++ {
		switch quoted[i] {
		case '"':
			return string(key), i == len(quoted)-1
		case '\\':
			if i++; i == len(quoted) || quoted[i] != '"' && quoted[i] != '\\' {
				return "", false
			}
		}
		key = append(key, quoted[i])
	}
	return "", false
}
