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

// totalsPiece is the most objects that one query reads. A long query would be cut
// off by PostgreSQL, and would keep SQLite from resetting its WAL.
const totalsPiece = 8192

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

type group struct{ status, side, currency string }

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
	tallies := map[group]*tally{}
	for first := seqs.First; first < seqs.End; first += totalsPiece {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		piece := SeqRange{First: first, End: min(first+totalsPiece, seqs.End)}
		query, args := k.amountsQuery(piece, owner, p)
		if err := addAmounts(tallies, r.Query(query, args...)); err != nil {
			return nil, err
		}
	}

	var totals []Total
	for _, g := range slices.SortedFunc(maps.Keys(tallies), compareGroups) {
		t := tallies[g]
		total := Total{Kind: k.Name, Status: g.status, Currency: g.currency, Count: t.count, Amount: t.sum.String(), ByQuantity: t.byQuantity}
		if g.side != "" {
			total.Side = &g.side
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
		// Adding 0 rules out the index by client, which would be read whole for each piece.
		query += ` AND client_id + 0 = $5`
		args = append(args, owner)
	}
	return query, args
}

func addAmounts(tallies map[group]*tally, rows iter.Seq[db.Row]) error {
	var g group
	var amount string
	dest := []any{&g.status, &g.side, &g.currency, &amount}
	for row := range rows {
		if err := row.Scan(dest...); err != nil {
			return err
		}
		t := tallies[g]
		if t == nil {
			t = &tally{sum: money.Currency(g.currency).NewSum()}
			tallies[g] = t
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

func compareGroups(a, b group) int {
	return cmp.Or(cmp.Compare(a.status, b.status), cmp.Compare(a.side, b.side), cmp.Compare(a.currency, b.currency))
}
