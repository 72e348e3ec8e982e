package main

import (
	"errors"
	"time"

	"orderd/internal/db"
	"orderd/internal/fields"
	"orderd/internal/problem"
	"orderd/internal/web"
)

// An endpoint validates a request, and returns the action that carries it out.
// An action makes its changes in tx and says what to answer. After a lost race, or
// in a commit that it shares, it may be rolled back and run again, so it changes
// nothing else. Neither sees the key.
type (
	endpoint func(request) (action, error)
	action   func(tx db.Tx) (response, error)
)

type request struct {
	clientID   int64
	clientName string
	id         string // {id} in the path
	body       *fields.Body
}

type response struct {
	status   int
	location string
	body     db.JSON
}

// attempt is one try at a keyed request: a key, and all that it is bound to.
type attempt struct {
	clientID int64
	key      string
	method   string
	path     string
	hash     string // the payload's fingerprint
}

// replay is a used key: the attempt that won it, and what that was told.
type replay struct {
	attempt
	response
	expiresAt db.Time
}

// replays carries out keyed requests once within a window of ttl.
type replays struct {
	db  db.DB
	ttl time.Duration
}

// keyed makes an endpoint idempotent.
func (r *replays) keyed(e endpoint) handler {
	return func(c *web.Call) error {
		if err := c.NoQuery(); err != nil { // the key would not be bound to it
			return err
		}
		key, err := c.Key()
		if err != nil {
			return err
		}
		p, err := web.ReadJSON(c, fingerprint)
		if err != nil {
			return err
		}
		return r.serve(c, key, p, e)
	}
}

// serve is the HTTP half. A first answer and its replays differ by one header.
func (r *replays) serve(c *web.Call, key string, p payload, e endpoint) error {
	req := newRequest(c, p)
	held, replayed, err := r.once(attempt{req.clientID, key, c.Request.Method, c.Path(), p.hash}, func() (action, error) {
		if err := c.KeySentOnce(); err != nil {
			return nil, err
		}
		return e(req)
	})
	if err != nil {
		return err
	}
	c.Outcome = web.Created
	if replayed {
		c.Outcome = web.Replayed
		c.Header().Set("Idempotent-Replayed", "true")
	}
	c.Header().Set("Idempotency-Expires", r.db.Wall(held.expiresAt).RFC3339())
	c.Header().Set("Location", held.location)
	return c.Send(held.status, web.JSON, string(held.body))
}

func newRequest(c *web.Call, p payload) request {
	return request{c.Caller.ID, c.Caller.Name, c.ObjectID(), fields.NewBody(p.members, p.sent)}
}

var errLostRace = errors.New("another request holds the key")

// A loser writes again only if the winner has expired before it is read.
const maxWrites = 4

// once is the pattern: look up, validate, write with the key, and on a lost race
// read the winner.
//
//  1. The same request again gets the original response.
//  2. Another payload on the key is refused.
//  3. Another method or path on the key is refused.
//  4. Another client's key is unrelated.
//  5. In a race one wins, and the others get 1, 2 or 3 against the winner.
//  6. A refusal or failure stores nothing, and leaves the key unused.
//  7. After its window a key is unused again.
func (r *replays) once(a attempt, validate func() (action, error)) (_ replay, replayed bool, _ error) {
	// The look-up answers retries, even while writes are blocked. It cannot decide
	// a race, since many can find the key unused: claim does that.
	if held, found, err := r.find(a); found || err != nil {
		return held, found, err
	}

	// Only now, so that a retry replays even if its fields would be refused today.
	do, err := validate()
	if err != nil {
		return replay{}, false, err
	}

	for range maxWrites {
		won, err := r.write(a, do)
		if !errors.Is(err, errLostRace) && !problem.Is(err) {
			return won, false, err
		}
		// Our changes are rolled back; read the winner. Do so after a refusal too,
		// since a winner may have caused it: the second of two cancels finds the
		// order cancelled, and a duplicate finds its client_order_id taken.
		if held, found, err := r.find(a); found || err != nil {
			return held, found, err
		}
		if problem.Is(err) {
			return replay{}, false, err
		}
	}
	return replay{}, false, problem.New(problem.Unavailable, "The key is changing hands too fast; send the request again")
}

// find returns what the attempt's key holds. If the key is bound to another
// request, it is found, and the error is the refusal.
//
// An expired key holds nothing, whether or not the sweep has come by. now_ms() is
// the steady clock that schema.sql describes.
func (r *replays) find(a attempt) (held replay, found bool, err error) {
	err = r.db.QueryRow(`
		SELECT method, path, request_hash, response_status, response_location, response_body, expires_at
		FROM request_replays
		WHERE client_id = $1 AND request_key = $2 AND expires_at > now_ms()`, a.clientID, a.key,
	).Scan(&held.method, &held.path, &held.hash, &held.status, &held.location, &held.body, &held.expiresAt)
	if errors.Is(err, db.ErrNoRows) {
		return replay{}, false, nil
	} else if err != nil {
		return replay{}, false, err
	}
	var p *problem.Problem
	switch {
	case a.method != held.method || a.path != held.path:
		p = problem.New(problem.EndpointMismatch, "Idempotency key already used with %s %s", held.method, held.path)
	case a.hash != held.hash:
		p = problem.New(problem.PayloadMismatch, "Idempotency key already used with a different request payload")
	default:
		return held, true, nil
	}
	p.Resource = held.location
	return held, true, p
}

// write commits the action and the key in one transaction. After a crash before
// the commit there is neither, and the retry is a first request. After a crash
// behind it there are both, and the retry is a replay.
//
// On SQLite the transaction must start with BEGIN IMMEDIATE, which waits for the
// write lock. After a plain BEGIN, one that reads and then writes fails with
// SQLITE_BUSY if a rival has committed in between, and a loser would get a 500.
// Batch sees to that, in internal/db/sqlite/commit.go.
func (r *replays) write(a attempt, do action) (won replay, err error) {
	err = r.db.Batch(a.clientID, 0, func(tx db.Tx) error {
		res, err := do(tx)
		if err != nil {
			return err
		}
		won = replay{a, res, tx.Now().Steady.Add(r.ttl)}
		return claim(tx, won)
	})
	return won, err
}

// claim binds the key, taking it over if its window has ended. If a live row
// holds it, the transaction fails with errLostRace. If a rival's transaction is
// still open, the database makes us wait to see whether that commits.
//
// ON CONFLICT names the one constraint that can mean a lost race. Breaking any
// other is an error.
func claim(tx db.Tx, r replay) error {
	claimed, err := tx.ExecChanged(`
		INSERT INTO request_replays (client_id, request_key, method, path, request_hash,
			response_status, response_location, response_body, created_at, expires_at)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
		ON CONFLICT (client_id, request_key) DO UPDATE SET
			id = excluded.id, method = excluded.method, path = excluded.path, request_hash = excluded.request_hash,
			response_status = excluded.response_status, response_location = excluded.response_location,
			response_body = excluded.response_body, created_at = excluded.created_at, expires_at = excluded.expires_at
		WHERE request_replays.expires_at <= excluded.created_at`,
		r.clientID, r.key, r.method, r.path, r.hash, r.status, r.location, r.body, tx.Now().Steady, r.expiresAt)
	if err != nil {
		return err
	}
	if !claimed {
		return errLostRace
	}
	return nil
}

// keyedIf is for an endpoint that is safe to repeat, and so needs no key, unless
// its body has the member.
func (r *replays) keyedIf(member string, e endpoint) handler {
	return func(c *web.Call) error {
		p, err := web.ReadJSON(c, fingerprint)
		if err != nil {
			return err
		}
		if p.members[member] != nil {
			key, err := c.Key()
			if err != nil {
				return err
			}
			return r.serve(c, key, p, e)
		}
		do, err := e(newRequest(c, p))
		if err != nil {
			return err
		}
		var res response
		err = r.db.Batch(c.Caller.ID, 0, func(tx db.Tx) (err error) {
			res, err = do(tx)
			return err
		})
		return c.Reply(res.body, err)
	}
}
