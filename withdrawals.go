package main

import (
	"cmp"
	"net/http"

	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/fields/money"
	"orderd/internal/gate"
	"orderd/internal/resource"
)

type withdrawal struct {
	resource.Head
	Amount   string  `json:"amount"`
	Currency string  `json:"currency"`
	Metadata db.JSON `json:"metadata,omitzero"`
}

func withdrawals() resource.Kind {
	return resource.Kind{
		Name:    "withdrawal",
		Table:   "withdrawals",
		Columns: "amount, currency, metadata",
		New: func() (resource.Object, []any) {
			w := new(withdrawal)
			return w, []any{&w.Amount, &w.Currency, &w.Metadata}
		},
		Lifecycle: resource.Lifecycle{
			{From: "new", To: "accepted"},
			{From: "new", To: "rejected"},
			{From: "accepted", To: "completed"},
			{From: "accepted", To: "rejected"},
		},
	}
}

func requestWithdrawal(req request) (action, error) {
	w := &withdrawal{Currency: req.body.Text("currency", fields.Currency)}
	w.Amount = req.body.Decimal("amount", money.Currency(w.Currency).Amount)
	w.Metadata = req.body.Object("metadata")
	if err := req.body.Err(); err != nil {
		return nil, err
	}
	return func(tx db.Tx) (response, error) {
		w.Head = resource.NewHead(tx, req.clientID)
		body, err := resource.Publish(tx, "withdrawal.created", w)
		return response{http.StatusCreated, "/withdrawals/" + w.ID, body}, cmp.Or(err, w.insert(tx),
			gate.RequireOpen(tx, gate.Account(req.clientName)))
	}, nil
}

func (w *withdrawal) insert(tx db.Tx) error {
	return tx.Exec(`
		INSERT INTO withdrawals (id, client_id, status, reason, created_at, updated_at, clock_offset, amount, currency, metadata, event_ids)
		VALUES ($1, $2, $3, '', $4, $4, $5, $6, $7, $8, (SELECT id FROM last_event))`,
		w.ID, w.ClientID, w.Status, w.CreatedAt, tx.Now().Offset(), w.Amount, w.Currency, w.Metadata)
}
