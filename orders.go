package main

import (
	"cmp"
	"net/http"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/fields/money"
	"orderd/internal/gate"
	"orderd/internal/problem"
	"orderd/internal/resource"
)

type order struct {
	resource.Head
	ClientOrderID string  `json:"client_order_id,omitzero"`
	Instrument    string  `json:"instrument"`
	Side          string  `json:"side"`
	Amount        string  `json:"amount,omitzero"`
	Quantity      string  `json:"quantity,omitzero"`
	Currency      string  `json:"currency"`
	LimitPrice    string  `json:"limit_price,omitzero"`
	Metadata      db.JSON `json:"metadata,omitzero"`
}

func orders() resource.Kind {
	return resource.Kind{
		Name:      "order",
		Table:     "orders",
		Columns:   "client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata",
		Reference: "client_order_id",
		New: func() (resource.Object, []any) {
			o := new(order)
			return o, []any{&o.ClientOrderID, &o.Instrument, &o.Side, &o.Amount, &o.Quantity, &o.Currency, &o.LimitPrice, &o.Metadata}
		},
		Lifecycle: resource.Lifecycle{
			{From: "new", To: "accepted"},
			{From: "new", To: "rejected"},
			{From: "new", To: "cancelled"},
			{From: "accepted", To: "filled"},
			{From: "accepted", To: "rejected"},
			{From: "accepted", To: "cancelled"},
		},
	}
}

func placeOrder(req request) (action, error) {
	o, err := readOrder(req.body)
	if err != nil {
		return nil, err
	}
	return func(tx db.Tx) (response, error) {
		o.Head = resource.NewHead(tx, req.clientID)
		body, err := resource.Publish(tx, "order.created", o)
		// The state is checked in the transaction that writes, so nothing closes in between.
		// It comes last, so that a late retry hears that its order exists even if the market has closed.
		return response{http.StatusCreated, "/orders/" + o.ID, body}, cmp.Or(err, o.insert(tx),
			gate.RequireOpen(tx, gate.Account(req.clientName), gate.Market(), gate.Instrument(o.Instrument)))
	}, nil
}

func readOrder(body *fields.Body) (*order, error) {
	o := &order{
		Instrument: body.Text("instrument", fields.ISIN),
		Side:       body.Text("side", fields.Lower(fields.OneOf("buy", "sell"))),
		Currency:   body.Text("currency", fields.Currency),
	}
	switch body.Either("amount", "quantity") {
	case "amount":
		o.Amount = body.Decimal("amount", money.Currency(o.Currency).Amount)
	case "quantity":
		o.Quantity = body.Decimal("quantity", money.Quantity)
	}
	if body.Has("limit_price") {
		o.LimitPrice = body.Decimal("limit_price", money.Currency(o.Currency).Price)
	}
	if body.Has("client_order_id") {
		o.ClientOrderID = body.Text("client_order_id", resource.ParseReference)
	}
	o.Metadata = body.Object("metadata")
	return o, body.Err()
}

func (o *order) insert(tx db.Tx) error {
	const insert = `
		INSERT INTO orders (id, client_id, status, reason, created_at, updated_at, clock_offset,
			client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata, event_ids)
		VALUES ($1, $2, $3, '', $4, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, (SELECT id FROM last_event))`
	values := []any{o.ID, o.ClientID, o.Status, o.CreatedAt, tx.Now().Offset(),
		o.ClientOrderID, o.Instrument, o.Side, o.Amount, o.Quantity, o.Currency, o.LimitPrice, o.Metadata}
	if o.ClientOrderID == "" {
		return tx.Exec(insert, values...)
	}
	inserted, err := tx.ExecChanged(insert+` ON CONFLICT (client_id, client_order_id) WHERE client_order_id <> '' DO NOTHING`, values...)
	if err != nil || inserted {
		return err
	}
	var holder string
	err = tx.QueryRow(`SELECT id FROM orders WHERE client_id = $1 AND client_order_id = $2 AND client_order_id <> ''`, o.ClientID, o.ClientOrderID).Scan(&holder)
	if err != nil {
		return err
	}
	p := problem.New(problem.DuplicateClientOrder, "Another order has this client_order_id")
	p.Resource = "/orders/" + holder
	return p
}

func cancelOrder(req request) (action, error) {
	return func(tx db.Tx) (response, error) {
		body, err := orders().Move(tx, req.clientID, req.id, resource.Change{To: "cancelled"})
		return response{http.StatusOK, "/orders/" + req.id, body}, err
	}, req.body.Err() // it takes no fields
}

// setStatus lets an operator move any client's object along its lifecycle.
func setStatus(kind resource.Kind) endpoint {
	return func(req request) (action, error) {
		change, err := kind.ReadChange(req.body)
		return func(tx db.Tx) (response, error) {
			body, err := kind.Move(tx, events.Everyone, req.id, change)
			return response{http.StatusOK, "/admin/" + kind.Table + "/" + req.id, body}, err
		}, err
	}
}
