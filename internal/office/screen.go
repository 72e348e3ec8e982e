package office

import (
	"fmt"
	"slices"
	"strings"

	"orderd/internal/auth"
	"orderd/internal/db"
)

// Nearly every object arrives with an id, a key and a reference that the office has never
// seen. Asking about each would cost PostgreSQL a round trip, which is most of the time
// that a backlog takes. So a few queries find the offers that need a closer look.

// screenSize is how many offers one query asks about. Fewer are padded with blanks, so
// that only one statement has to be prepared.
const screenSize = 25

// claims are what an offer may have in common with another object.
type claims struct{ id, client, key, reference string }

// screen returns the ids of the offers whose id, key or reference is that of a stored
// object, or of an earlier offer. The box's lock keeps the answer true.
func (all Kinds) screen(r db.Reader, box string, offers []offer) (map[string]bool, error) {
	var list []claims
	for _, f := range offers {
		if f.malformed == "" {
			list = append(list, claims{f.ID, box + auth.BoxSeparator + f.Client, f.Key, f.Fields.reference(f.kind)})
		}
	}
	familiar := repeated(list)
	query := all.screenQuery()
	for some := range slices.Chunk(list, screenSize) {
		padded := make([]claims, screenSize)
		copy(padded, some)
		var args []any
		for _, c := range padded {
			args = append(args, c.id, c.client, c.key, c.reference)
		}
		for row := range r.Query(query, args...) {
			var id string
			if err := row.Scan(&id); err != nil {
				return nil, err
			}
			familiar[id] = true
		}
	}
	return familiar, nil
}

// repeated returns the ids of those that claim something which an earlier one does.
func repeated(list []claims) map[string]bool {
	ids := map[string]bool{}
	seen := map[claims]bool{}
	for _, c := range list {
		each := []claims{{id: c.id}, {client: c.client, key: c.key}}
		if c.reference != "" {
			each = append(each, claims{client: c.client, reference: c.reference})
		}
		for _, claim := range each {
			if seen[claim] {
				ids[c.id] = true
			}
			seen[claim] = true
		}
	}
	return ids
}

func (all Kinds) screenQuery() string {
	var rows []string
	for i := range screenSize {
		rows = append(rows, fmt.Sprintf("($%d, $%d, $%d, $%d)", 4*i+1, 4*i+2, 4*i+3, 4*i+4))
	}
	// LIMIT keeps PostgreSQL to one look-up in an index for each offer.
	const ofClient = `SELECT 1 FROM shared_objects WHERE owner_id = (SELECT id FROM clients WHERE name = its_client)`
	return `
		WITH offered (its_id, its_client, its_key, its_reference) AS (VALUES ` + strings.Join(rows, ", ") + `)
		SELECT its_id FROM offered
		WHERE ` + all.countWithID("its_id") + ` > 0
			OR (` + ofClient + ` AND request_key = its_key AND box_id > 0 LIMIT 1) IS NOT NULL
			OR (` + ofClient + ` AND reference = its_reference AND reference <> '' LIMIT 1) IS NOT NULL`
}
