package auth

import (
	"errors"
	"strings"
	"sync"
	"time"

	"orderd/internal/db"
	"orderd/internal/problem"
)

const (
	// cacheFor is how long a token's owner is cached, and so how long a revoked
	// token can go on working.
	cacheFor  = 500 * time.Millisecond
	maxCached = 10_000
)

// Guard checks the tokens of requests.
type Guard struct {
	db  db.Reader
	now func() time.Time

	mu    sync.RWMutex
	cache map[string]cachedToken // by the token's hash
}

type cachedToken struct {
	who    Identity
	readAt time.Time
}

// NewGuard checks tokens against r.
func NewGuard(r db.Reader, now func() time.Time) *Guard {
	return &Guard{db: r, now: now, cache: map[string]cachedToken{}}
}

// Require returns who sent an Authorization header. It refuses a caller of another role.
func (g *Guard) Require(role Role, authorization string) (Identity, error) {
	if role == Nobody {
		return Identity{}, nil
	}
	scheme, token, _ := strings.Cut(authorization, " ")
	token = strings.TrimSpace(token)
	if token == "" || !strings.EqualFold(scheme, "Bearer") {
		return Identity{}, unauthorized(authorization, "Send a token, as Authorization: Bearer TOKEN")
	}
	who, err := g.identify(hash(token))
	if errors.Is(err, db.ErrNoRows) {
		return Identity{}, unauthorized(token, "The token is unknown or revoked")
	}
	if err != nil {
		return Identity{}, err
	}
	if who.Role != role {
		// who is returned too, so that the log names the caller.
		return who, problem.New(problem.Forbidden, "This route is for %s, and the token is for %s", role.plural(), who.Role.plural())
	}
	return who, nil
}

// identify returns the owner of the token with this hash, from the cache if it can.
func (g *Guard) identify(hash string) (Identity, error) {
	now := g.now()
	g.mu.RLock()
	cached, ok := g.cache[hash]
	g.mu.RUnlock()
	if ok && now.Sub(cached.readAt) < cacheFor {
		return cached.who, nil
	}
	var who Identity
	err := g.db.QueryRow(`SELECT c.id, c.name, c.role FROM tokens t JOIN clients c ON c.id = t.client_id WHERE t.hash = $1`,
		hash).Scan(&who.ID, &who.Name, &who.Role)
	if err != nil {
		return Identity{}, err
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.cache) >= maxCached {
		clear(g.cache)
	}
	g.cache[hash] = cachedToken{who: who, readAt: now}
	return who, nil
}
