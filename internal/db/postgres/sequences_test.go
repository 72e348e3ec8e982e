package postgres

import (
	"slices"
	"strings"
	"testing"

	"orderd/internal/db"
	"orderd/internal/testutil/pgtest"
)

func TestEverySequenceIsChecked(t *testing.T) {
	d := mustOpen(t, pgtest.URL(t))
	found := 0
	for row := range d.Query(`SELECT sequencename::text FROM pg_sequences WHERE schemaname = current_schema()`) {
		var name string
		if err := row.Scan(&name); err != nil {
			t.Fatal(err)
		}
		found++
		if !slices.ContainsFunc(sequenceUses(), func(use sequenceUse) bool { return use.sequence == name }) {
			t.Errorf("sequenceUses lacks %s", name)
		}
	}
	if found == 0 {
		t.Error("no sequence was found")
	}
}

func TestCheckingTheSequencesReadsNoWholeTable(t *testing.T) {
	url := pgtest.URL(t)
	d := mustOpen(t, url)
	conn := pgtest.Connect(t, url)
	for _, state := range []string{"new", "analysed while empty"} {
		var plan string
		if err := d.QueryRow(`EXPLAIN (FORMAT YAML) SELECT ` + anySequenceBehindSQL()).Scan(&plan); err != nil {
			t.Fatal(err)
		}
		if strings.Count(plan, "Index Cond") != len(sequenceUses()) || strings.Contains(plan, "Sort") {
			t.Errorf("%s: the plan is %s", state, plan)
		}
		for _, use := range sequenceUses() {
			pgtest.Exec(t, conn, `VACUUM ANALYZE `+use.table)
		}
	}
}

// The connections stay as they are, as they do when a pooler is pointed at a replica.
func TestNoWriteDrawsANumberThatIsInUse(t *testing.T) {
	url := pgtest.URL(t)
	d := mustOpen(t, url)
	conn := pgtest.Connect(t, url)
	draw := func(sequence string) (number int64) {
		t.Helper()
		err := d.Write(func(tx db.Tx) error { return tx.QueryRow(`SELECT nextval($1::text::regclass)`, sequence).Scan(&number) })
		if err != nil {
			t.Fatal(err)
		}
		return number
	}

	highest := int64(0)
	for _, use := range sequenceUses() {
		highest += 100
		// This adds a row with the number, and with placeholders in its other columns.
		var insert string
		err := conn.QueryRow(t.Context(), `
			SELECT format('INSERT INTO %I (%s) VALUES (%s)', $1::text, string_agg(column_name, ', '), string_agg(CASE
				WHEN column_name = $2 THEN $3::bigint::text
				WHEN column_name = 'role' THEN '''client'''
				WHEN data_type = 'text' THEN quote_literal($3::bigint)
				ELSE (-$3::bigint)::text END, ', '))
			FROM information_schema.columns WHERE table_schema = current_schema() AND table_name = $1`,
			use.table, use.column, highest).Scan(&insert)
		if err != nil {
			t.Fatal(err)
		}
		pgtest.Exec(t, conn, insert)
		if got := draw(use.sequence); got != highest+1 {
			t.Errorf("%s gave %d, and %s.%s has %d", use.sequence, got, use.table, use.column, highest)
		}
	}

	// A sequence that was set by hand, and not used since, looks as if it were at 0.
	pgtest.Exec(t, conn, `ALTER SEQUENCE events_id_seq RESTART 5000`)
	if got := draw("events_id_seq"); got < 5000 {
		t.Errorf("the sequence went back from 5000 to %d", got)
	}
}
