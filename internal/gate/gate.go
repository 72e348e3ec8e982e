// Package gate is what an operator opens and closes: the market, accounts and
// instruments. Everything starts open.
package gate

import (
	"orderd/internal/db"
	"orderd/internal/problem"
)

// lock orders closings against the writes that depend on them.
const lock = "state"

// Gate is something that can be closed.
type Gate struct {
	Field   string // the member of the API's body that says whether it is open
	name    string // its row in the table closures
	code    problem.Code
	refusal string
}

// Market is the gate of all orders.
func Market() Gate {
	return Gate{Field: "open", name: "market", code: problem.MarketClosed, refusal: "The market is closed"}
}

// Account is the gate of a client's orders and withdrawals.
func Account(client string) Gate {
	return Gate{Field: "open", name: "account/" + client, code: problem.AccountClosed, refusal: "The account is closed"}
}

// Instrument is the gate of the orders for an ISIN.
func Instrument(isin string) Gate {
	return Gate{Field: "tradable", name: "instrument/" + isin, code: problem.InstrumentNotTradable, refusal: "The instrument is not tradable"}
}

// IsOpen reads the gate.
func (g Gate) IsOpen(r db.Reader) (bool, error) {
	var closures int
	err := r.QueryRow(`SELECT count(*) FROM closures WHERE name = $1`, g.name).Scan(&closures)
	return closures == 0, err
}

// Set opens or closes the gate. It waits for the writes that have passed it, so
// once tx has committed no further one can.
func (g Gate) Set(tx db.Tx, open bool) error {
	if err := tx.Lock(lock); err != nil {
		return err
	}
	if open {
		return tx.Exec(`DELETE FROM closures WHERE name = $1`, g.name)
	}
	return tx.Exec(`INSERT INTO closures (name) VALUES ($1) ON CONFLICT DO NOTHING`, g.name)
}

// RequireOpen refuses with the first of the gates that is closed. If none is,
// they stay open until tx ends.
func RequireOpen(tx db.Tx, gates []Gate) error {
	for _, g := range gates {
		closed, err := tx.LockedExists(lock, `SELECT 1 FROM closures WHERE name = $1`, g.name)
		if err != nil {
			return err
		}
		if closed {
			return problem.New(g.code, "%s", g.refusal)
		}
	}
	return nil
}
