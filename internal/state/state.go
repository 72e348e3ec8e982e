// Package state is what an operator opens and closes: the market, accounts and
// instruments. Everything starts open.
package state

import (
	"orderd/internal/db"
	"orderd/internal/problem"
)

// lock orders closings against the writes that depend on them.
const lock = "state"

// Gate is something that can be closed.
type Gate struct {
	Field   string // what the API calls its being open
	name    string
	code    problem.Code
	refusal string
}

// Market is the gate of all orders.
func Market() Gate { return Gate{"open", "market", problem.MarketClosed, "The market is closed"} }

// Account is the gate of a client's orders and withdrawals.
func Account(client string) Gate {
	return Gate{"open", "account/" + client, problem.AccountClosed, "The account is closed"}
}

// Instrument is the gate of the orders for an ISIN.
func Instrument(isin string) Gate {
	return Gate{"tradable", "instrument/" + isin, problem.InstrumentNotTradable, "The instrument is not tradable"}
}

// IsOpen reads the gate.
func (g Gate) IsOpen(r db.Reader) (bool, error) {
	err := check(r, g)
	if problem.Is(err) {
		return false, nil
	}
	return err == nil, err
}

// Set opens or closes the gate. It waits for the writes that have passed it, so
// once tx has committed no further one can.
func (g Gate) Set(tx db.Tx, open bool) error {
	tx.Lock(lock)
	if open {
		return tx.Exec(`DELETE FROM closures WHERE name = $1`, g.name)
	}
	return tx.Exec(`INSERT INTO closures (name) VALUES ($1) ON CONFLICT DO NOTHING`, g.name)
}

// RequireOpen refuses with the first of up to three gates that is closed. The
// others stay open until tx ends.
func RequireOpen(tx db.Tx, gates ...Gate) error {
	tx.Share(lock)
	return check(tx, gates...)
}

// check asks about all the gates at once, because every order passes here.
func check(r db.Reader, gates ...Gate) error {
	var names [3]string
	for i, g := range gates {
		names[i] = g.name
	}
	var first int
	err := r.Query(`SELECT CASE
		WHEN EXISTS (SELECT 1 FROM closures WHERE name = $1) THEN 0
		WHEN EXISTS (SELECT 1 FROM closures WHERE name = $2) THEN 1
		WHEN EXISTS (SELECT 1 FROM closures WHERE name = $3) THEN 2
		ELSE -1 END AS closed`, names[0], names[1], names[2]).Scan(&first)
	if err != nil || first < 0 {
		return err
	}
	return problem.New(gates[first].code, "%s", gates[first].refusal)
}
