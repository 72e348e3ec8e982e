package resource

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"slices"
	"strings"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/fields/money"
)

// totalsChunk is the most objects that one query reads. A long query would be cut
// off by PostgreSQL, and would keep SQLite from resetting its WAL.
const totalsChunk = 8192

// Total is the count and the sum of the objects that agree in kind, status, side
// and currency.
type Total struct {
	Kind       string  `json:"kind"`
	Status     string  `json:"status"`
	Side       *string `json:"side"` // nil for a kind that has none
	Currency   string  `json:"currency"`
	Count      int64   `json:"count"`
	Amount     string  `json:"amount"`
	ByQuantity int64   `json:"by_quantity"` // how many of Count have no amount
}

// category is what the objects of one Total have in common.
type category struct{ status, side, currency string }

type tally struct {
	count      int64
	byQuantity int64
	sum        *money.Sum
}

// Totals adds up the objects that were created in a period, for one client or for
// events.Everyone. The result is sorted by status, side and currency.
//
// It is not a snapshot. Each object is counted once, with the status that it had
// when it was read. The sums are made here, because SQLite has no exact decimals.
func (k Kind) Totals(ctx context.Context, r db.Reader, owner int64, p Period) ([]Total, error) {
	seqs, err := k.SeqRange(r, p)
	if err != nil {
		return nil, err
	}
	tallies := map[category]*tally{}
	for first := seqs.First; first < seqs.End; first += totalsChunk {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		chunk := SeqRange{First: first, End: min(first+totalsChunk, seqs.End)}
		query, args := k.amountsQuery(chunk, owner, p)
		if err := addAmounts(tallies, r.Query(query, args...)); err != nil {
			return nil, err
		}
	}

	var totals []Total
	for _, c := range slices.SortedFunc(maps.Keys(tallies), compareCategories) {
		t := tallies[c]
		total := Total{Kind: k.Name, Status: c.status, Currency: c.currency, Count: t.count, Amount: t.sum.String(), ByQuantity: t.byQuantity}
		if c.side != "" {
			total.Side = &c.side
		}
		totals = append(totals, total)
	}
	return totals, nil
}

// amountsQuery selects the status, side, currency and amount of each object.
func (k Kind) amountsQuery(seqs SeqRange, owner int64, p Period) (string, []any) {
	side := `''`
	if slices.Contains(strings.Split(k.Columns, ", "), "side") {
		side = `side`
	}
	query := `SELECT status, ` + side + `, currency, amount FROM ` + k.Table + `
		WHERE seq >= $1 AND seq < $2 AND created_at >= $3 AND created_at < $4`
	args := []any{seqs.First, seqs.End, p.Since, p.Until}
	if owner != events.Everyone {
		// Adding 0 rules out the index by client, which would be read whole for each chunk.
		query += ` AND client_id + 0 = $5`
		args = append(args, owner)
	}
	return query, args
}

func addAmounts(tallies map[category]*tally, rows iter.Seq[db.Row]) error {
	var c category
	var amount string
	dest := []any{&c.status, &c.side, &c.currency, &amount}
	for row := range rows {
		if err := row.Scan(dest...); err != nil {
			return err
		}
		t := tallies[c]
		if t == nil {
			t = &tally{sum: money.Currency(c.currency).NewSum()}
			tallies[c] = t
		}
		t.count++
		if amount == "" {
			t.byQuantity++
			continue
		}
		if err := t.sum.Add(amount); err != nil {
			return err
		}
	}
	return nil
}

func compareCategories(a, b category) int {
	return cmp.Or(cmp.Compare(a.status, b.status), cmp.Compare(a.side, b.side), cmp.Compare(a.currency, b.currency))
}
