package resource

import (
	"fmt"
	"strings"

	"orderd/internal/events"
)

// newestSeqsSQL returns a query, and its arguments, for the seq of the newest n
// objects within seqs that f selects. Each kind of filter has its own index.
func (k Kind) newestSeqsSQL(f Filter, seqs SeqRange, n int) (string, []any) {
	q := &query{kind: k}
	q.inRange = `seq < ` + q.arg(seqs.End)
	if f.Period != Always() {
		q.inRange += ` AND seq >= ` + q.arg(seqs.First)
		q.inRange += ` AND created_at >= ` + q.arg(f.Period.Since) + ` AND created_at < ` + q.arg(f.Period.Until)
	}
	q.limit = q.arg(n)

	var text string
	switch {
	case f.Reference != "":
		text = q.byReference(f)
	case f.Owner != events.Everyone:
		text = q.byClient(f)
	case f.Status != "":
		// PostgreSQL uses its partial index by status only if the query repeats status <> ''.
		text = q.selectNewest(`status = ` + q.arg(f.Status) + ` AND status <> '' AND ` + q.inRange)
	default:
		text = q.selectNewest(q.inRange)
	}
	return text, q.args
}

// query is a list's SQL while it is being built.
type query struct {
	kind    Kind
	args    []any
	inRange string // the condition on seq and created_at
	limit   string // a placeholder
}

// arg adds an argument, and returns its placeholder.
func (q *query) arg(value any) string {
	q.args = append(q.args, value)
	return fmt.Sprint("$", len(q.args))
}

// selectNewest selects the newest objects that meet a condition.
func (q *query) selectNewest(condition string) string {
	return `SELECT seq FROM ` + q.kind.Table + ` WHERE ` + condition + ` ORDER BY seq DESC LIMIT ` + q.limit
}

// byClient uses the index on (client_id, status). Without a status to filter by, it
// takes the newest objects of each status, and then the newest of those.
func (q *query) byClient(f Filter) string {
	statuses := q.kind.Lifecycle.Statuses()
	if f.Status != "" {
		statuses = []string{f.Status}
	}
	client := q.arg(f.Owner)
	var parts []string
	for _, status := range statuses {
		part := q.selectNewest(`client_id = ` + client + ` AND status = ` + q.arg(status) + ` AND ` + q.inRange)
		parts = append(parts, `SELECT seq FROM (`+part+`) AS part`)
	}
	return strings.Join(parts, ` UNION ALL `) + ` ORDER BY seq DESC LIMIT ` + q.limit
}

// byReference finds the few objects with the reference first, and then filters those.
func (q *query) byReference(f Filter) string {
	column := q.kind.Reference
	matches := column + ` = ` + q.arg(f.Reference) + ` AND ` + column + ` <> ''` // as in the partial index
	if f.Owner != events.Everyone {
		matches += ` AND client_id = ` + q.arg(f.Owner)
	}
	condition := q.inRange
	if f.Status != "" {
		condition += ` AND status = ` + q.arg(f.Status)
	}
	return `WITH matches AS MATERIALIZED (SELECT seq, status, created_at FROM ` + q.kind.Table + ` WHERE ` + matches + `)
		SELECT seq FROM matches WHERE ` + condition + ` ORDER BY seq DESC LIMIT ` + q.limit
}
