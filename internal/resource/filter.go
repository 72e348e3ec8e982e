package resource

import (
	"fmt"
	"strings"
)

const maxReferenceLength = 128

// ParseReference accepts a client's own id for an object, exactly as it is.
func ParseReference(text string) (string, error) {
	unprintable := func(r rune) bool { return r < ' ' || r > '~' }
	if text == "" || len(text) > maxReferenceLength || strings.ContainsFunc(text, unprintable) {
		return "", fmt.Errorf("must be 1 to %d printable ASCII characters", maxReferenceLength)
	}
	return text, nil
}

// Filter says which objects a list has.
type Filter struct {
	Owner     int64  // a client, or events.Everyone
	Status    string // "" for any
	Reference string // the client's own id for the object, or "" for any; only for a Kind with a Reference
	Period    Period
}
