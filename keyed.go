package main

import (
	"bytes"

	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/web"
)

// An endpoint validates a request, and returns the action that carries it out.
// Neither sees the idempotency key.
type endpoint func(request) (action, error)

// request is what an endpoint needs to know of an HTTP request.
type request struct {
	clientID   int64
	clientName string
	id         string // {id} in the path
	body       *fields.Body
}

func newRequest(c *web.Call, p payload) request {
	return request{
		clientID:   c.Caller.ID,
		clientName: c.Caller.Name,
		id:         c.ObjectID(),
		body:       fields.NewBody(p.members, p.sent),
	}
}

// keyed serves an endpoint that needs an Idempotency-Key.
func (s *server) keyed(e endpoint) handler {
	return s.keyedBy(fingerprint, e)
}

// keyedNoBody is keyed for an endpoint that needs no body. It takes the body null for
// an empty one, because that is how axios sends a POST without data.
func (s *server) keyedNoBody(e endpoint) handler {
	parse := func(body []byte) (payload, error) {
		if string(bytes.Trim(body, jsonSpace)) == "null" {
			return fingerprint(nil)
		}
		return fingerprint(body)
	}
	return s.keyedBy(parse, e)
}

// keyedBy reads the key, reads the body with parse, and serves the request once.
func (s *server) keyedBy(parse func([]byte) (payload, error), e endpoint) handler {
	return s.largeBodies.Limit(func(c *web.Call) error {
		// A query is refused, because the key is not bound to it.
		if err := c.NoQuery(); err != nil {
			return err
		}
		key, err := c.Key()
		if err != nil {
			return err
		}
		p, err := web.ReadJSON(c, parse)
		if err != nil {
			return err
		}
		return s.serveOnce(c, key, p, e)
	})
}

// keyedIf serves an endpoint that is safe to repeat unless its body has the given
// member. Only then does it need a key.
func (s *server) keyedIf(member string, e endpoint) handler {
	return s.largeBodies.Limit(func(c *web.Call) error {
		p, err := web.ReadJSON(c, fingerprint)
		if err != nil {
			return err
		}
		if p.members[member] == nil {
			return s.serveWithoutKey(c, p, e)
		}
		key, err := c.Key()
		if err != nil {
			return err
		}
		return s.serveOnce(c, key, p, e)
	})
}

// serveOnce passes a request through once, and sends the result. A first response
// and its replays differ by one header.
func (s *server) serveOnce(c *web.Call, key string, p payload, e endpoint) error {
	a := attempt{
		clientID: c.Caller.ID,
		key:      key,
		method:   c.Request.Method,
		path:     c.Path(),
		hash:     p.hash,
		size:     len(p.sent),
	}
	validate := func() (action, error) {
		if err := c.KeySentOnce(); err != nil {
			return nil, err
		}
		act, err := e(newRequest(c, p))
		return s.sharing(a, act), err
	}
	res, err := s.replays.once(a, validate)
	if err != nil {
		return err
	}

	c.Outcome = web.Created
	if res.replayed {
		c.Outcome = web.Replayed
		c.Header().Set("Idempotent-Replayed", "true")
	}
	c.Header().Set("Idempotency-Expires", s.DB.Wall(res.expiresAt).RFC3339())
	c.Header().Set("Location", res.location)
	return c.Send(res.status, web.JSON, string(res.body))
}

// serveWithoutKey runs an endpoint's action each time that it is asked to.
func (s *server) serveWithoutKey(c *web.Call, p payload, e endpoint) error {
	act, err := e(newRequest(c, p))
	if err != nil {
		return err
	}
	var res response
	err = s.DB.Batch(c.Caller.ID, len(p.sent), func(tx db.Tx) error {
		var err error
		res, err = act(tx)
		return err
	})
	return c.Reply(res.body, err)
}
