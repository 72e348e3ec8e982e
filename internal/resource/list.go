package resource

import (
	"math"
	"strconv"

	"orderd/internal/db"
	"orderd/internal/db/paging"
)

// List is the objects that a filter selects, newest first. Newest means last to
// arrive in this database, whatever their ids and times say.
type List struct {
	db     db.Reader
	kind   Kind
	viewer int64
	filter Filter
	seqs   SeqRange // every object of the list has its seq in this range
}

// List prepares a list, of which any number of pages can then be read.
func (k Kind) List(r db.Reader, viewer int64, f Filter) (List, error) {
	l := List{db: r, kind: k, viewer: viewer, filter: f, seqs: SeqRange{End: math.MaxInt64}}
	if f.Period == Always() {
		return l, nil
	}
	seqs, err := k.SeqRange(r, f.Period)
	if err != nil {
		return List{}, err
	}
	l.seqs = seqs
	return l, nil
}

// Page returns up to limit objects that follow the cursor.
func (l List) Page(cursor string, limit int) (paging.Page[db.JSON], error) {
	var page paging.Page[db.JSON]
	end, err := l.kind.cursorSeq(l.db, cursor)
	if err != nil {
		return page, err
	}
	seqs := SeqRange{First: l.seqs.First, End: min(l.seqs.End, end)}
	limit, err = l.fittingLimit(seqs, limit)
	if err != nil {
		return page, err
	}

	// One more than the limit shows whether there is a next page.
	seqsSQL, args := l.kind.newestSeqsSQL(l.filter, seqs, limit+1)
	query := l.kind.selectFrom() + ` WHERE seq IN (` + seqsSQL + `) ORDER BY seq DESC`
	var lastSeq int64
	for row := range l.db.Query(query, args...) {
		o, err := l.kind.scan(row, l.viewer)
		if err != nil {
			return page, err
		}
		if page.Full(limit) {
			next := strconv.FormatInt(lastSeq, 10)
			page.Next = &next
			break
		}
		data, err := Render(o)
		if err != nil {
			return page, err
		}
		page.Add(data, len(data))
		lastSeq = o.Header().Seq
	}
	return page, nil
}

// fittingLimit lowers limit if the objects' metadata would fill a page sooner.
// Without it, PostgreSQL would send hundreds of large objects that the page has no room for.
func (l List) fittingLimit(seqs SeqRange, limit int) (int, error) {
	seqsSQL, args := l.kind.newestSeqsSQL(l.filter, seqs, limit)
	query := `SELECT octet_length(metadata) FROM ` + l.kind.Table + ` WHERE seq IN (` + seqsSQL + `) ORDER BY seq DESC`

	var trial paging.Page[struct{}] // only counts the objects and their sizes
	for row := range l.db.Query(query, args...) {
		var size int
		if err := row.Scan(&size); err != nil {
			return 0, err
		}
		trial.Add(struct{}{}, size)
		if trial.Full(limit) {
			return len(trial.Data), nil
		}
	}
	return limit, nil
}
