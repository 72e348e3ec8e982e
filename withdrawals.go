package main

import (
	"net/http"

	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/fields/money"
	"orderd/internal/gate"
	"orderd/internal/resource"
)

// withdrawal is a request to pay money out.
type withdrawal struct {
	resource.Head
	Amount   string  `json:"amount"`
	Currency string  `json:"currency"`
	Metadata db.JSON `json:"metadata,omitzero"`
}

// requestWithdrawal is the endpoint POST /withdrawals.
func requestWithdrawal(req request) (action, error) {
	w, err := parseWithdrawal(req.body)
	if err != nil {
		return nil, err
	}
	return func(tx db.Tx) (response, error) {
		w.Head = resource.NewHead(tx, req.clientID)
		if err := w.insert(tx); err != nil {
			return response{}, err
		}
		if err := gate.RequireOpen(tx, w.Gates(req.clientName)); err != nil {
			return response{}, err
		}
		body, err := resource.Publish(tx, "withdrawal.created", w)
		if err != nil {
			return response{}, err
		}
		return response{status: http.StatusCreated, location: "/withdrawals/" + w.ID, body: body}, nil
	}, nil
}

func parseWithdrawal(body *fields.Body) (*withdrawal, error) {
	w := new(withdrawal)
	w.Currency = body.Text("currency", fields.Currency)
	w.Amount = body.Decimal("amount", money.Currency(w.Currency).Amount)
	w.Metadata = body.Object("metadata")
	if err := body.Err(); err != nil {
		return nil, err
	}
	return w, nil
}

// insert stores the withdrawal. On PostgreSQL, Exec only queues the statement, so
// its error may come from a later call on tx, or from the commit.
func (w *withdrawal) insert(tx db.Tx) error {
	return tx.Exec(`
		INSERT INTO withdrawals (id, client_id, status, reason, created_at, updated_at, amount, currency, metadata)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)`,
		w.ID, w.ClientID, w.Status, w.Reason, w.CreatedAt, w.UpdatedAt, w.Amount, w.Currency, w.Metadata)
}

// Gates are what an operator can close to stop a new withdrawal.
func (w *withdrawal) Gates(client string) []gate.Gate {
	return []gate.Gate{gate.Account(client)}
}

func withdrawalKind() resource.Kind {
	return resource.Kind{
		Name:    "withdrawal",
		Table:   "withdrawals",
		Columns: "amount, currency, metadata",
		New: func() (resource.Object, []any) {
			w := new(withdrawal)
			return w, []any{&w.Amount, &w.Currency, &w.Metadata}
		},
		Parse: func(body *fields.Body) (resource.Object, error) {
			return parseWithdrawal(body)
		},
		Lifecycle: resource.Lifecycle{
			{From: "new", To: "accepted"},
			{From: "new", To: "rejected"},
			{From: "accepted", To: "completed"},
			{From: "accepted", To: "rejected"},
		},
	}
}
