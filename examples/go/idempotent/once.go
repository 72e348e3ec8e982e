package idempotent

import (
	"database/sql"
	"errors"
	"net/http"
	"time"
)

const (
	keyWait      = 5 * time.Second // how long a request waits for a key that is in use
	pollInterval = 25 * time.Millisecond
)

// attempt is a key, and everything that a retry must repeat.
type attempt struct {
	client   string
	key      string
	endpoint string // the method, path and query
	hash     string // the payload's fingerprint
}

// once calls try until the key is free. It holds no connection while it waits.
// Otherwise the retries of one slow request would use up the pool.
func (k *Keys) once(a attempt, action Action, r *http.Request) (reply, error) {
	deadline := time.Now().Add(keyWait)
	for time.Now().Before(deadline) {
		res, err := k.try(a, action, r)
		if !errors.Is(err, errKeyInUse) {
			return res, err
		}
		time.Sleep(pollInterval)
	}
	return refusal(http.StatusServiceUnavailable, "the key is still in use; send the request again"), nil
}

// try is the pattern: lock the key, replay what it holds, or else commit the
// action and the key together.
func (k *Keys) try(a attempt, action Action, r *http.Request) (reply, error) {
	ctx := r.Context()
	tx, err := k.config.DB.BeginTx(ctx, nil)
	if err != nil {
		return reply{}, err
	}
	defer func() { _ = tx.Rollback() }() // does nothing after a commit

	if err := k.config.Dialect.lock(ctx, tx, a.client, a.key); err != nil {
		return reply{}, err
	}
	now := k.config.Now()

	// The look-up comes before the action's validation, so that a retry gets its
	// answer even if the request would be refused today.
	stored, err := replay(tx, a, now)
	if err == nil {
		return stored, nil
	}
	if !errors.Is(err, sql.ErrNoRows) {
		return reply{}, err
	}

	response, err := action(tx, r)
	if err != nil {
		return reply{}, err
	}
	res, err := response.encode()
	if err != nil {
		return reply{}, err
	}
	if res.status >= http.StatusBadRequest {
		return res, nil
	}
	if err := k.store(tx, a, res, now); err != nil {
		return reply{}, err
	}
	if err := tx.Commit(); err != nil {
		return reply{}, err
	}
	return res, nil
}

// replay answers an attempt whose key has been used. It returns sql.ErrNoRows if
// the key is new or has expired.
func replay(tx *sql.Tx, a attempt, now time.Time) (reply, error) {
	var first attempt
	res := reply{replayed: true}
	err := tx.QueryRow(`
		SELECT endpoint, hash, status, location, body FROM replays
		WHERE client = $1 AND key = $2 AND expires_ms > $3`, a.client, a.key, now.UnixMilli(),
	).Scan(&first.endpoint, &first.hash, &res.status, &res.location, &res.body)
	if err != nil {
		return reply{}, err
	}
	if a.endpoint != first.endpoint {
		return refusal(http.StatusUnprocessableEntity, "idempotency_endpoint_mismatch"), nil
	}
	if a.hash != first.hash {
		return refusal(http.StatusUnprocessableEntity, "idempotency_payload_mismatch"), nil
	}
	return res, nil
}

// store saves the response under the key, replacing an expired one. If the lock
// ever let two requests through, the primary key would fail the second.
func (k *Keys) store(tx *sql.Tx, a attempt, res reply, now time.Time) error {
	_, err := tx.Exec(`DELETE FROM replays WHERE client = $1 AND key = $2 AND expires_ms <= $3`,
		a.client, a.key, now.UnixMilli())
	if err != nil {
		return err
	}
	expires := now.Add(k.config.Window)
	_, err = tx.Exec(`
		INSERT INTO replays (client, key, endpoint, hash, status, location, body, expires_ms)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`,
		a.client, a.key, a.endpoint, a.hash, res.status, res.location, res.body, expires.UnixMilli())
	return err
}
