package main

import (
	"net/http"

	"orderd/internal/db"
	"orderd/internal/events"
	"orderd/internal/fields"
	"orderd/internal/fields/money"
	"orderd/internal/gate"
	"orderd/internal/problem"
	"orderd/internal/resource"
)

// order is a request to buy or sell a security.
type order struct {
	resource.Head         // its id, client, status and times
	ClientOrderID string  `json:"client_order_id,omitzero"`
	Instrument    string  `json:"instrument"`
	Side          string  `json:"side"`
	Amount        string  `json:"amount,omitzero"`
	Quantity      string  `json:"quantity,omitzero"`
	Currency      string  `json:"currency"`
	LimitPrice    string  `json:"limit_price,omitzero"`
	Metadata      db.JSON `json:"metadata,omitzero"`
}

// placeOrder is the endpoint POST /orders. An endpoint validates a request and
// returns its action: keyed.go makes it the validate step of once.
func placeOrder(req request) (action, error) {
	o, err := parseOrder(req.body)
	if err != nil {
		return nil, err
	}
	return func(tx db.Tx) (response, error) {
		o.Head = resource.NewHead(tx, req.clientID)
		if err := o.insert(tx); err != nil {
			return response{}, err
		}
		// An operator may have closed the market, the account or the instrument. That
		// is checked after the insert, so that a client that repeats a
		// client_order_id still hears that its order exists.
		if err := gate.RequireOpen(tx, o.Gates(req.clientName)); err != nil {
			return response{}, err
		}
		// The event and the response hold the same JSON.
		body, err := resource.Publish(tx, "order.created", o)
		if err != nil {
			return response{}, err
		}
		return response{status: http.StatusCreated, location: "/orders/" + o.ID, body: body}, nil
	}, nil
}

// parseOrder validates a client's order. The getters of body collect their errors,
// so that body.Err can report every bad field at once.
func parseOrder(body *fields.Body) (*order, error) {
	o := new(order)
	o.Instrument = body.Text("instrument", fields.ISIN)
	o.Side = body.Text("side", fields.Lower(fields.OneOf("buy", "sell")))
	o.Currency = body.Text("currency", fields.Currency)
	currency := money.Currency(o.Currency)

	switch body.Either("amount", "quantity") {
	case "amount":
		o.Amount = body.Decimal("amount", currency.Amount)
	case "quantity":
		o.Quantity = body.Decimal("quantity", money.Quantity)
	}
	if body.Has("limit_price") {
		o.LimitPrice = body.Decimal("limit_price", currency.Price)
	}
	if body.Has("client_order_id") {
		o.ClientOrderID = body.Text("client_order_id", resource.ParseReference)
	}
	o.Metadata = body.Object("metadata")

	if err := body.Err(); err != nil {
		return nil, err
	}
	return o, nil
}

// insert stores the order, or refuses it if its client_order_id is taken.
func (o *order) insert(tx db.Tx) error {
	inserted, err := tx.ExecChanged(`
		INSERT INTO orders (id, client_id, status, reason, created_at, updated_at,
			client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)
		ON CONFLICT (client_order_id, client_id) WHERE client_order_id <> '' DO NOTHING`,
		o.ID, o.ClientID, o.Status, o.Reason, o.CreatedAt, o.UpdatedAt,
		o.ClientOrderID, o.Instrument, o.Side, o.Amount, o.Quantity, o.Currency, o.LimitPrice, o.Metadata)
	if err != nil {
		return err
	}
	if !inserted {
		return o.refuseDuplicate(tx)
	}
	return nil
}

// refuseDuplicate returns the refusal that names the order with the same client_order_id.
func (o *order) refuseDuplicate(tx db.Tx) error {
	// The last condition lets the query use the partial index.
	row := tx.QueryRow(`
		SELECT id FROM orders
		WHERE client_order_id = $1 AND client_id = $2 AND client_order_id <> ''`,
		o.ClientOrderID, o.ClientID)
	var existingID string
	if err := row.Scan(&existingID); err != nil {
		return err
	}
	p := problem.New(problem.DuplicateClientOrder, "Another order has this client_order_id")
	p.Resource = "/orders/" + existingID
	return p
}

// Gates are what an operator can close to stop a new order.
func (o *order) Gates(client string) []gate.Gate {
	return []gate.Gate{gate.Account(client), gate.Market(), gate.Instrument(o.Instrument)}
}

// cancelOrder is the endpoint POST /orders/{id}/cancel.
func cancelOrder(req request) (action, error) {
	// A cancel has no fields, so Err refuses any that was sent as unknown.
	if err := req.body.Err(); err != nil {
		return nil, err
	}
	return func(tx db.Tx) (response, error) {
		body, err := orderKind().ChangeStatus(tx, req.clientID, req.id, resource.Change{To: "cancelled"})
		if err != nil {
			return response{}, err
		}
		return response{status: http.StatusOK, location: "/orders/" + req.id, body: body}, nil
	}, nil
}

// setStatus makes the endpoint with which an operator changes the status of any
// client's order or withdrawal.
func setStatus(kind resource.Kind) endpoint {
	return func(req request) (action, error) {
		change, err := kind.ParseChange(req.body)
		if err != nil {
			return nil, err
		}
		return func(tx db.Tx) (response, error) {
			// events.Everyone stands in for a client's id: the object may be anyone's.
			body, err := kind.ChangeStatus(tx, events.Everyone, req.id, change)
			if err != nil {
				return response{}, err
			}
			return response{status: http.StatusOK, location: "/admin/" + kind.Table + "/" + req.id, body: body}, nil
		}, nil
	}
}

// orderKind describes orders to the code that they share with withdrawals: reads,
// lists and changes of status.
func orderKind() resource.Kind {
	return resource.Kind{
		Name:      "order",
		Table:     "orders",
		Columns:   "client_order_id, instrument, side, amount, quantity, currency, limit_price, metadata",
		Reference: "client_order_id",
		New: func() (resource.Object, []any) {
			o := new(order)
			return o, []any{&o.ClientOrderID, &o.Instrument, &o.Side, &o.Amount, &o.Quantity, &o.Currency, &o.LimitPrice, &o.Metadata}
		},
		Parse: func(body *fields.Body) (resource.Object, error) {
			return parseOrder(body)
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
