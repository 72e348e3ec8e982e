package main

import (
	"errors"
	"time"

	"orderd/internal/db"
	"orderd/internal/problem"
)

// once carries out a request at most once for its key. It is the whole pattern:
// look the key up, validate, commit the change together with the key, and after a
// lost race answer from the winner's row. validate checks the request, and returns
// the action that makes the change.
//
// The rules that once keeps:
//
//  1. The same request again gets the original response.
//  2. Another payload on the key is refused.
//  3. Another method or path on the key is refused.
//  4. Another client's key is unrelated.
//  5. In a race one wins, and the others get 1, 2 or 3 against the winner.
//  6. A refusal or failure stores nothing, and leaves the key unused.
//  7. When the key's window (ttl) is over, the key is unused again.
func (s *replayStore) once(a attempt, validate func() (action, error)) (result, error) {
	// This look-up answers retries, even while writes are blocked. It cannot decide
	// a race, because many requests can find the key unused. claim decides that.
	stored, found, err := s.find(a)
	if err != nil {
		return result{}, err
	}
	if found {
		return replayTo(a, stored)
	}

	// Validation comes second, so that a retry replays even if its fields would
	// be refused today.
	act, err := validate()
	if err != nil {
		return result{}, err
	}

	for range maxWriteTries {
		created, writeErr := s.write(a, act)
		if writeErr == nil {
			return result{replay: created}, nil
		}
		lostRace := errors.Is(writeErr, errLostRace)
		refused := problem.Is(writeErr) // the action said no, as when the market is closed
		if !lostRace && !refused {
			// The database failed, and the commit may or may not have happened.
			// The client's retry will find out.
			return result{}, writeErr
		}

		// Our changes are rolled back, so look for a winner. A refusal can come
		// from a winner too: the second of two cancels finds the order cancelled.
		stored, found, err = s.find(a)
		if err != nil {
			return result{}, err
		}
		if found {
			return replayTo(a, stored)
		}
		if refused {
			return result{}, writeErr
		}
		// We lost, but the winner's window ended before we could read its row.
		// The key is free again, so write again.
	}
	return result{}, problem.New(problem.Unavailable, "The key is changing hands too fast; send the request again")
}

// maxWriteTries bounds the loop in once. A second write is needed only if the winner's
// key expires between our claim and our find, so only if ttl is very short.
const maxWriteTries = 4

var errLostRace = errors.New("another request holds the key")

// replayStore is the table request_replays.
type replayStore struct {
	db  db.DB
	ttl time.Duration // a key's window: how long it is remembered
}

// attempt is one try at a request: its key, and all that the key is bound to.
type attempt struct {
	clientID int64
	key      string
	method   string
	path     string
	hash     string // the payload's fingerprint
	size     int    // of the body, in bytes; only used to limit the write queue
}

// An action makes a request's changes in tx, and returns the response. It may be
// rolled back and run again, so it must have no effect outside tx, except to set
// variables that the next run sets again. To refuse the request, it returns a
// *problem.Problem.
type action func(tx db.Tx) (response, error)

// response is what is stored, and sent again to each retry.
type response struct {
	status   int
	location string
	body     db.JSON
}

// replay is a row of request_replays: the attempt that won a key, and its response.
type replay struct {
	attempt
	response
	expiresAt db.Time
}

// result is the answer to an attempt.
type result struct {
	replay
	replayed bool // an earlier attempt did the work
}

// find returns the row for the attempt's key. An expired row does not count,
// whether or not it has been deleted yet. now_ms() is the steady clock that
// schema.sql describes.
func (s *replayStore) find(a attempt) (replay, bool, error) {
	row := s.db.QueryRow(`
		SELECT method, path, request_hash, response_status, response_location, response_body, expires_at
		FROM request_replays
		WHERE client_id = $1 AND request_key = $2 AND expires_at > now_ms()`,
		a.clientID, a.key)

	var r replay
	err := row.Scan(&r.method, &r.path, &r.hash, &r.status, &r.location, &r.body, &r.expiresAt)
	if errors.Is(err, db.ErrNoRows) {
		return replay{}, false, nil
	}
	if err != nil {
		return replay{}, false, err
	}
	return r, true, nil
}

// replayTo answers an attempt whose key is used: with the stored response if it is
// the same request, and with a refusal if it is another.
func replayTo(a attempt, stored replay) (result, error) {
	if a.method != stored.method || a.path != stored.path {
		p := problem.New(problem.EndpointMismatch, "Idempotency key already used with %s %s", stored.method, stored.path)
		p.Resource = stored.location
		return result{}, p
	}
	if a.hash != stored.hash {
		p := problem.New(problem.PayloadMismatch, "Idempotency key already used with a different request payload")
		p.Resource = stored.location
		return result{}, p
	}
	return result{replay: stored, replayed: true}, nil
}

// write commits the action and the key in one transaction. After a crash before
// the commit there is neither, and the retry is a first request. After a crash
// that follows the commit there are both, and the retry is a replay.
//
// Batch runs the function in a transaction, and returns nil once that is on disk.
// Other requests may share the commit, but an error undoes only this one. In a copy
// of this code, a plain transaction will do, if it begins as Batch's does:
//
//   - SQLite: BEGIN IMMEDIATE, so that rivals run one after the other. After a plain
//     BEGIN, a loser that had read before it wrote would fail with SQLITE_BUSY.
//   - PostgreSQL: READ COMMITTED. Rivals run at once, and the loser waits in claim.
//     At a stricter level it would fail there with a serialization error.
func (s *replayStore) write(a attempt, act action) (replay, error) {
	var created replay
	err := s.db.Batch(a.clientID, a.size, func(tx db.Tx) error {
		res, err := act(tx)
		if err != nil {
			return err
		}
		// The key comes last, because its row holds the response.
		created = replay{attempt: a, response: res, expiresAt: tx.Now().Steady.Add(s.ttl)}
		return claim(tx, created)
	})
	if err != nil {
		return replay{}, err
	}
	return created, nil
}

// claim stores the key with its response, or returns errLostRace if another request
// has it.
func claim(tx db.Tx, r replay) error {
	inserted, err := insertReplay(tx, r)
	if err != nil {
		return err
	}
	if inserted {
		return nil
	}

	// The key has a row. If that has expired, it can make way.
	err = tx.Exec(`DELETE FROM request_replays WHERE client_id = $1 AND request_key = $2 AND expires_at <= $3`,
		r.clientID, r.key, tx.Now().Steady)
	if err != nil {
		return err
	}
	inserted, err = insertReplay(tx, r)
	if err != nil {
		return err
	}
	if !inserted {
		return errLostRace
	}
	return nil
}

// insertReplay says whether the key was free. If a rival has inserted the key and its
// transaction is still open, the database makes us wait to see whether that commits.
//
// ON CONFLICT names the one constraint that can mean a lost race, so breaking any
// other is an error.
func insertReplay(tx db.Tx, r replay) (bool, error) {
	return tx.ExecChanged(`
		INSERT INTO request_replays (client_id, request_key, method, path, request_hash,
			response_status, response_location, response_body, created_at, expires_at)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
		ON CONFLICT (client_id, request_key) DO NOTHING`,
		r.clientID, r.key, r.method, r.path, r.hash,
		r.status, r.location, r.body, tx.Now().Steady, r.expiresAt)
}
