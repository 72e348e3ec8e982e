package postgres

import (
	"strings"
	"testing"
)

func TestOnlyIndependentInsertsAreFolded(t *testing.T) {
	const a, b = `INSERT INTO a (x, y) VALUES ($1, $2)`, `INSERT INTO b (x) VALUES ($1)`
	const last = `INSERT INTO c (x) VALUES ($1) ON CONFLICT DO NOTHING`
	got := fold([]string{`BEGIN`, a, b}, last)
	if want := `held0 AS (INSERT INTO b (x) VALUES ($2)), held1 AS (INSERT INTO a (x, y) VALUES ($3, $4))`; got.held != 2 || !strings.Contains(got.query, want) {
		t.Errorf("got %+v", got)
	}
	for _, statements := range [][]string{
		{a, `DELETE FROM a`},
		{a, a},
		{a, last + ` WHERE EXISTS (select FROM a)`},
		{a, `UPDATE a SET x = 1`, last},
		{a + ` ON CONFLICT DO NOTHING`, last},
		{`INSERT INTO a (x) SELECT x FROM c`, last},
	} {
		if got := fold(statements[:len(statements)-1], statements[len(statements)-1]); got.held != 0 {
			t.Errorf("%q: got %+v", statements, got)
		}
	}
}
