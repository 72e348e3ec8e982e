package postgres

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

var (
	insertValues = regexp.MustCompile(`^\s*INSERT INTO (\w+) \([^)]*\)\s*VALUES \([$\d, ]*\)`)
	parameter    = regexp.MustCompile(`\$\d+`)
)

// folded is one statement that does the work of several.
type folded struct {
	query string
	held  int // how many of the held-back statements it takes in, from the end
}

// folder builds the statement for MustChange. It remembers its work, since
// queries are constants and so their sequences are few.
type folder struct{ known sync.Map }

func (f *folder) fold(held []string, last string) folded {
	key := strings.Join(held, ";") + ";" + last
	known, ok := f.known.Load(key)
	if !ok {
		known, _ = f.known.LoadOrStore(key, fold(held, last))
	}
	return known.(folded)
}

// fold makes last fail unless it changes a row. It also takes in the INSERTs just
// before it, because a statement costs PostgreSQL more than a row does. The parts
// of one statement do not see each other's rows, so that is done only for plain
// values that go into different tables. The arguments are last's, and then the
// others', backwards.
func fold(held []string, last string) (f folded) {
	f.query = `WITH changed AS (` + last + ` RETURNING 1)`
	if into := insertValues.FindStringSubmatch(last); into != nil && !strings.Contains(strings.ToUpper(last), "SELECT") {
		tables, used := []string{into[1]}, parameters(last)
		for _, query := range slices.Backward(held) {
			into := insertValues.FindStringSubmatch(query)
			if into == nil || into[0] != query || slices.Contains(tables, into[1]) {
				break
			}
			f.query += fmt.Sprintf(`, held%d AS (%s)`, f.held, parameter.ReplaceAllStringFunc(query, func(p string) string {
				return "$" + strconv.Itoa(used+parameters(p))
			}))
			tables, used, f.held = append(tables, into[1]), used+parameters(query), f.held+1
		}
	}
	f.query += ` SELECT raise_unchanged() WHERE NOT EXISTS (SELECT FROM changed)`
	return f
}

// parameters is the highest N of a $N in query.
func parameters(query string) (highest int) {
	for _, p := range parameter.FindAllString(query, -1) {
		n, _ := strconv.Atoi(p[1:])
		highest = max(highest, n)
	}
	return highest
}
