package main

import (
	"errors"
	"time"

	"orderd/internal/db"
	"orderd/internal/problem"
	"orderd/internal/streak"
)

// attempt is one try at a keyed request.
type attempt struct {
	clientID int64
	key      string
	method   string
	path     string
	hash     string // the payload's fingerprint
}

// response is what a request is answered with.
type response struct {
	status   int
	location string
	body     db.JSON
}

// replay is a used key: the attempt that won it, and what that was told.
type replay struct {
	attempt
	response
	createdAt db.Time
	expiresAt db.Time
}

// replays carries out keyed requests once within a window of ttl.
type replays struct {
	db      db.DB
	ttl     time.Duration
	now     func() time.Time // for newKeys only; expiry goes by the database's clock
	newKeys streak.Streak
}

// action makes a request's changes in tx, and says what to answer.
type action func(tx db.Tx) (response, error)

// A lost race takes two rounds: one to try, and one to read the winner. It takes
// more only if the winner expires before it is read.
const maxRounds = 5

var errLostRace = errors.New("another request holds the key")

// once answers an attempt: with the result that its key already holds, or else
// by running do and storing the result in the same transaction.
//
//  1. The same request again gets the original response.
//  2. Another payload on the key is refused.
//  3. Another method or path on the key is refused.
//  4. Another client's key is unrelated.
//  5. In a race one wins, and the others get 1, 2 or 3 against the winner.
//  6. A refusal or failure stores nothing, and leaves the key unused.
//  7. After its window a key is unused again.
//
// The server comes here through answer, which adds only speed.
func (r *replays) once(a attempt, do action) (_ replay, replayed bool, _ error) {
	var refusal error
	for range maxRounds {
		// The look-up answers retries, even while writes are blocked. It cannot
		// decide a race, since many can find the key unused: claim does that.
		held, found, err := r.find(a.clientID, a.key) // rules 4 and 7
		switch {
		case err != nil:
			return replay{}, false, err
		case found:
			return held, true, held.mismatch(a) // rules 1, 2 and 3
		case refusal != nil:
			return replay{}, false, refusal // rule 6
		}

		won, err := r.try(a, do)
		switch {
		case err == nil:
			return won, false, nil
		case errors.Is(err, errLostRace):
			// Rule 5. Our changes are rolled back; go and read the winner.
		case problem.Is(err):
			// Rule 5 too, if a winner caused the refusal: the second of two
			// cancels finds the order cancelled. So look once more.
			refusal = err
		default:
			return replay{}, false, err // rule 6
		}
	}
	return replay{}, false, problem.New(problem.Unavailable, "The key is changing hands too fast; send the request again")
}

// try commits the action and the key together, or neither.
func (r *replays) try(a attempt, do action) (won replay, err error) {
	err = r.db.Write(func(tx db.Tx) error {
		res, err := do(tx)
		if err != nil {
			return err
		}
		won = replay{a, res, tx.Now(), tx.Now().Add(r.ttl)}
		return claim(tx, won)
	})
	return won, err
}

// mismatch is nil if a repeats the request that holds the key.
func (held replay) mismatch(a attempt) error {
	var p *problem.Problem
	switch {
	case a.method != held.method || a.path != held.path:
		p = problem.New(problem.EndpointMismatch, "Idempotency key already used with %s %s", held.method, held.path)
	case a.hash != held.hash:
		p = problem.New(problem.PayloadMismatch, "Idempotency key already used with a different request payload")
	default:
		return nil
	}
	p.Resource = held.location
	return p
}

// find returns what a client's key holds. An expired key holds nothing, whether
// or not the sweep has come by. now_ms() is the clock that db gives each database.
func (r *replays) find(clientID int64, key string) (held replay, found bool, err error) {
	held.clientID, held.key = clientID, key
	err = r.db.Query(`
		SELECT method, path, request_hash, response_status, response_location, response_body, created_at, expires_at
		FROM request_replays
		WHERE client_id = $1 AND request_key = $2 AND expires_at > now_ms()`, clientID, key,
	).Scan(&held.method, &held.path, &held.hash, &held.status, &held.location, &held.body, &held.createdAt, &held.expiresAt)
	if errors.Is(err, db.ErrNoRows) {
		return replay{}, false, nil
	}
	return held, err == nil, err
}

// claim binds the key, taking it over if its window has ended. If a live row
// holds it, nothing changes and the race is lost. ON CONFLICT names the one
// constraint that can mean this; breaking any other is an error.
func claim(tx db.Tx, r replay) error {
	return tx.MustChange(errLostRace, `
		INSERT INTO request_replays (client_id, request_key, method, path, request_hash,
			response_status, response_location, response_body, created_at, expires_at)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
		ON CONFLICT (client_id, request_key) DO UPDATE SET
			method = excluded.method, path = excluded.path, request_hash = excluded.request_hash,
			response_status = excluded.response_status, response_location = excluded.response_location,
			response_body = excluded.response_body, created_at = excluded.created_at, expires_at = excluded.expires_at
		WHERE request_replays.expires_at <= excluded.created_at`,
		r.clientID, r.key, r.method, r.path, r.hash, r.status, r.location, r.body, r.createdAt, r.expiresAt)
}

// answer is once with a short cut. While new keys stream in, the look-up nearly
// always finds nothing, so it tries without. That is safe because claim decides.
func (r *replays) answer(a attempt, do action) (_ replay, replayed bool, err error) {
	defer func() { r.newKeys.Note(r.now(), err == nil && !replayed) }()
	if !r.newKeys.On(r.now()) {
		return r.once(a, do)
	}
	won, err := r.try(a, do)
	if err == nil {
		return won, false, nil
	}
	if errors.Is(err, errLostRace) || problem.Is(err) {
		return r.once(a, do)
	}
	// Writes are failing, but a retry is still owed the look-up that was skipped.
	if held, found, _ := r.find(a.clientID, a.key); found && held.body != won.body {
		return held, true, held.mismatch(a)
	}
	return replay{}, false, err
}

// sweep deletes up to limit expired keys. It only frees space: no rule needs it.
func (r *replays) sweep(limit int64) (swept int64, err error) {
	err = r.db.Write(func(tx db.Tx) (err error) {
		tx.Lock("sweep")
		// The second test of expires_at spares a key that is claimed meanwhile.
		swept, err = tx.Change(`
			DELETE FROM request_replays
			WHERE id IN (SELECT id FROM request_replays WHERE expires_at <= $1 ORDER BY expires_at LIMIT $2)
			AND expires_at <= $1`, tx.Now(), limit)
		return err
	})
	return swept, err
}
