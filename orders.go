package main

import (
	"net/http"

	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/isin"
	"orderd/internal/money"
	"orderd/internal/problem"
	"orderd/internal/record"
	"orderd/internal/state"
)

type order struct {
	record.Head
	Instrument string  `json:"instrument"`
	Side       string  `json:"side"`
	Amount     string  `json:"amount"`
	Currency   string  `json:"currency"`
	LimitPrice string  `json:"limit_price,omitzero"`
	Metadata   db.JSON `json:"metadata,omitzero"`
}

func orders() record.Kind {
	return record.Kind{
		Name:    "order",
		Table:   "orders",
		Columns: "instrument, side, amount, currency, limit_price, metadata",
		New: func() (record.Object, []any) {
			o := new(order)
			return o, []any{&o.Instrument, &o.Side, &o.Amount, &o.Currency, &o.LimitPrice, &o.Metadata}
		},
		Lifecycle: record.Lifecycle{
			{From: "new", To: "accepted"},
			{From: "new", To: "rejected"},
			{From: "new", To: "cancelled"},
			{From: "accepted", To: "filled"},
			{From: "accepted", To: "rejected"},
			{From: "accepted", To: "cancelled"},
		},
	}
}

func placeOrder(tx db.Tx, req request) (response, error) {
	o, err := readOrder(req.body)
	if err != nil {
		return response{}, err
	}
	// Checked in the transaction that writes, so nothing closes in between.
	if err := state.RequireOpen(tx, state.Account(req.client.Name), state.Market(), state.Instrument(o.Instrument)); err != nil {
		return response{}, err
	}
	o.Head = record.NewHead(tx, req.client.ID)
	err = tx.Exec(`
		INSERT INTO orders (id, client_id, status, created_at, updated_at,
			instrument, side, amount, currency, limit_price, metadata)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)`,
		o.ID, o.ClientID, o.Status, o.CreatedAt, o.UpdatedAt,
		o.Instrument, o.Side, o.Amount, o.Currency, o.LimitPrice, o.Metadata)
	if err != nil {
		return response{}, err
	}
	body, err := record.Publish(tx, "order.created", o)
	return response{http.StatusCreated, "/orders/" + o.ID, body}, err
}

func readOrder(body *fields.Body) (*order, error) {
	o := &order{
		Instrument: body.Text("instrument", fields.Upper(isin.Parse)),
		Side:       body.Text("side", fields.Lower(fields.OneOf("buy", "sell"))),
		Currency:   body.Text("currency", fields.Upper(money.ParseCurrency)),
	}
	o.Amount = body.Decimal("amount", money.Currency(o.Currency).Amount)
	if body.Has("limit_price") {
		o.LimitPrice = body.Decimal("limit_price", money.Currency(o.Currency).Price)
	}
	o.Metadata = body.Object("metadata")
	return o, body.Err()
}

func cancelOrder(tx db.Tx, req request) (response, error) {
	if err := req.body.Err(); err != nil { // it takes no fields
		return response{}, err
	}
	body, moved, err := orders().Move(tx, req.client.ID, req.id, "cancelled")
	if err == nil && !moved {
		err = problem.New(problem.InvalidTransition, "The order is already cancelled")
	}
	return response{http.StatusOK, "/orders/" + req.id, body}, err
}
