package postgres

// Logical replication copies rows but not sequences. After a move to another host,
// new events would get ids that readers have already passed, and never be delivered.
//
// The move can happen under a running orderd, and behind a pooler not even its
// connections break. So every write transaction begins by checking the sequences.

import (
	"fmt"
	"strings"

	"orderd/internal/db"
)

var errSequenceBehind = fmt.Errorf("%w: a sequence is behind the rows, as after logical replication", db.ErrUnavailable)

// sequenceUse is a column that holds numbers from a sequence.
type sequenceUse struct{ sequence, table, column string }

// sequenceUses lists the columns that a sequence must never be behind. Each needs an
// index that starts with it. A test fails if a sequence is missing here.
func sequenceUses() []sequenceUse {
	return []sequenceUse{
		{"clients_id_seq", "clients", "id"},
		{"request_replays_id_seq", "request_replays", "id"},
		{"orders_seq_seq", "orders", "seq"},
		{"withdrawals_seq_seq", "withdrawals", "seq"},
		{"events_id_seq", "events", "id"},
		{"events_id_seq", "clients", "deleted_event"}, // these two remember events that are deleted
		{"events_id_seq", "destinations", "position"},
	}
}

// anySequenceBehindSQL returns an expression that is true if a column has a number
// that its sequence has yet to hand out. It looks only above the sequence, because
// max() would step over every deleted row that an open snapshot keeps in the index.
func anySequenceBehindSQL() string {
	var tests []string
	for _, use := range sequenceUses() {
		tests = append(tests, fmt.Sprintf(
			`(SELECT %[3]s FROM %[2]s WHERE %[3]s > (SELECT coalesce(pg_sequence_last_value('%[1]s'), 0)) ORDER BY %[3]s LIMIT 1) IS NOT NULL`,
			use.sequence, use.table, use.column))
	}
	return strings.Join(tests, " OR ")
}

// advanceSequences moves each sequence that is behind up to its columns. It must run
// in a transaction, but a rollback does not undo it.
//
// It never moves a sequence back. The lock keeps out other repairs, and no write
// draws from a sequence while that is behind.
func (s session) advanceSequences() error {
	pipeline := []*statement{
		newStatement(`SET LOCAL lock_timeout = 0`),
		newStatement(lockExclusiveSQL, "sequences"),
	}
	// The outer CASE spares a sequence that is not behind. The inner one is for a
	// sequence that is yet to be used, whose position only nextval reveals.
	for _, use := range sequenceUses() {
		pipeline = append(pipeline, newStatement(fmt.Sprintf(`
			SELECT CASE WHEN highest > coalesce(pg_sequence_last_value('%[1]s'), 0) THEN
				CASE WHEN highest > nextval('%[1]s') THEN setval('%[1]s', highest) END
			END
			FROM (SELECT max(%[3]s) AS highest FROM %[2]s) AS used`,
			use.sequence, use.table, use.column)))
	}
	_, err := s.send(pipeline...)
	return err
}
