package main

// This file is all that the root knows of boxes: it wraps the actions of orders.go and
// withdrawals.go for package office. A reader who came for the pattern can skip it.

import (
	"net/http"

	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/office"
	"orderd/internal/resource"
)

// sharing makes a box queue what act creates for its office, in the same transaction.
func (s *server) sharing(a attempt, act action) action {
	if s.Box == nil {
		return act
	}
	return func(tx db.Tx) (response, error) {
		res, err := act(tx)
		if err != nil || res.status != http.StatusCreated {
			return res, err
		}
		key := office.Key{Text: a.key, RequestHash: a.hash, Window: s.replays.ttl}
		return res, s.Box.Share(tx, res.location, key)
	}
}

// cancel is cancelOrder, except that a box leaves the cancel of a shared order to its office.
func (s *server) cancel(req request) (action, error) {
	cancelHere, err := cancelOrder(req)
	if err != nil || s.Box == nil {
		return cancelHere, err
	}
	return func(tx db.Tx) (response, error) {
		pending, err := s.Box.RequestCancel(tx, orderKind(), req.clientID, req.id)
		if err != nil {
			return response{}, err
		}
		if pending == nil {
			return cancelHere(tx)
		}
		return response{status: http.StatusAccepted, location: pending.Location, body: pending.Body}, nil
	}, nil
}

// decide is setStatus, which a box refuses for a shared object, and an office passes on to the box.
func decide(kind resource.Kind) endpoint {
	return func(req request) (action, error) {
		change, err := setStatus(kind)(req)
		if err != nil {
			return nil, err
		}
		return func(tx db.Tx) (response, error) {
			if err := office.BeforeChange(tx, kind, req.id); err != nil {
				return response{}, err
			}
			return change(tx)
		}, nil
	}
}

// parseAndHash lets an office read an object's fields as it would read a client's body.
func parseAndHash(body []byte) (*fields.Body, string, error) {
	p, err := fingerprint(body)
	if err != nil {
		return nil, "", err
	}
	return fields.NewBody(p.members, p.sent), p.hash, nil
}
