package gate

import (
	"errors"
	"regexp"
	"strings"

	"orderd/internal/db"
	"orderd/internal/db/paging"
)

// Closure is a gate that is closed.
type Closure struct {
	Kind string  `json:"kind"`
	Name *string `json:"name"` // the market has none
}

var cursorShape = regexp.MustCompile(`^((account|instrument)/[!-~]+)?$`)

// ParseCursor accepts a cursor that Closures could have given, or none.
func ParseCursor(cursor string) (string, error) {
	if !cursorShape.MatchString(cursor) {
		return "", errors.New("must be the next of an earlier page")
	}
	return cursor, nil
}

// Closures lists what is closed by kind and name, from after the cursor.
func Closures(r db.Reader, cursor string, limit int) (paging.Page[Closure], error) {
	var page paging.Page[Closure]
	var last string
	for row := range r.Query(`SELECT name FROM closures WHERE name > $1 ORDER BY name LIMIT $2`, cursor, limit+1) {
		var gate string
		if err := row.Scan(&gate); err != nil {
			return page, err
		}
		if page.Full(limit) {
			page.Next = &last
			break
		}
		kind, name, named := strings.Cut(gate, "/")
		closure := Closure{Kind: kind}
		if named {
			closure.Name = &name
		}
		page.Add(closure, len(gate))
		last = gate
	}
	return page, nil
}
