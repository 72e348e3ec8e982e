// Package idempotent makes HTTP endpoints safe to retry. Copy this folder into
// your module, run "go mod tidy", and use it unchanged.
//
// A caller sends an Idempotency-Key header and a JSON object. Your [Action] runs
// in a transaction on your own database, and its response is stored with the key
// in that same transaction. A crash can never leave one without the other.
//
// Within the key's window:
//
//   - The same request again gets the stored response, and the action does not run.
//   - The same key with another payload, method or URL gets 422.
//   - A request whose key is in use waits for the first one to finish.
//   - A request that is refused or fails stores nothing, so its key stays unused.
//   - Each client has its own keys.
//
// The keys are kept in a table named replays, on SQLite or PostgreSQL. Any number
// of processes may share the database, if their clocks agree.
package idempotent

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"
)

// Config is what [New] needs. Only Now is optional.
type Config struct {
	// DB is the database that your actions write to.
	DB *sql.DB
	// Dialect says which kind of database DB is.
	Dialect Dialect
	// Client names the caller of a request, as your authentication knows it.
	// If it returns "", the request gets 401.
	Client func(*http.Request) string
	// Window is how long a key is remembered, such as 24 hours.
	Window time.Duration
	// Now replaces [time.Now] in tests.
	Now func() time.Time
}

// An Action validates a request and makes its changes, all of them through tx.
// It must not commit. For work that cannot be rolled back, such as an email, it
// should insert a job for a worker to do later.
//
// The request has its path values, headers and context values. Its body is the
// canonical form of what was sent, so null members are gone: see [Fingerprint].
// Its context ends after 30 seconds, and not when the caller hangs up. On
// PostgreSQL, a pause of 10 seconds between statements ends the transaction.
//
// An error, or a status of 400 or more, rolls tx back and leaves the key unused.
// An error is logged, and the caller gets 500.
type Action func(tx *sql.Tx, r *http.Request) (Response, error)

// Response is an action's answer.
type Response struct {
	Status   int
	Location string // the Location header, if any
	Body     any    // sent as JSON, unless it is nil
}

// Refuse returns a response whose body is {"error": reason}.
func Refuse(status int, reason string) Response {
	return Response{Status: status, Body: map[string]string{"error": reason}}
}

// Keys runs each keyed request once. It is safe for concurrent use.
type Keys struct {
	config Config
}

// New creates the replays table if it is missing.
func New(ctx context.Context, config Config) (*Keys, error) {
	if config.DB == nil || config.Client == nil {
		return nil, errors.New("idempotent: Config needs a DB and a Client")
	}
	if config.Window < time.Millisecond {
		return nil, errors.New("idempotent: the window must be at least 1ms, or every retry makes a duplicate")
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	if err := config.Dialect.prepare(ctx, config.DB); err != nil {
		return nil, fmt.Errorf("idempotent: %w", err)
	}
	return &Keys{config}, nil
}

// Sweep deletes expired keys once a minute, until ctx ends. Run it in a
// goroutine. It only frees space: an expired key is ignored either way.
func (k *Keys) Sweep(ctx context.Context) {
	for {
		_, err := k.config.DB.ExecContext(ctx, `DELETE FROM replays WHERE expires_ms <= $1`, k.config.Now().UnixMilli())
		if err != nil && ctx.Err() == nil {
			slog.Error("idempotent: deleting expired keys", "error", err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Minute):
		}
	}
}
