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
	seqs   SeqRange // holds all of them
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
	below, err := l.kind.cursorSeq(l.db, cursor)
	if err != nil {
		return page, err
	}
	seqs := SeqRange{First: l.seqs.First, End: min(l.seqs.End, below)}
	limit, err = l.fittingLimit(seqs, limit)
	if err != nil {
		return page, err
	}

	// One more than the limit shows whether there is a next page.
	newest, args := l.kind.newest(l.filter, seqs, limit+1)
	var lastSeq int64
	for row := range l.db.Query(l.kind.selectFrom()+` WHERE seq IN (`+newest+`) ORDER BY seq DESC`, args...) {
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
// Without it, PostgreSQL would send up to 500 large objects for a page of 17.
func (l List) fittingLimit(seqs SeqRange, limit int) (int, error) {
	newest, args := l.kind.newest(l.filter, seqs, limit)
	query := `SELECT octet_length(metadata) FROM ` + l.kind.Table + ` WHERE seq IN (` + newest + `) ORDER BY seq DESC`

	var sizes paging.Page[int]
	for row := range l.db.Query(query, args...) {
		var size int
		if err := row.Scan(&size); err != nil {
			return 0, err
		}
		sizes.Add(size, size)
		if sizes.Full(limit) {
			return len(sizes.Data), nil
		}
	}
	return limit, nil
}
