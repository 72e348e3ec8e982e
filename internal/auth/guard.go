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
	// trustFor is how long a token is not looked up again, and so how long a
	// revoked one can go on working.
	trustFor   = 500 * time.Millisecond
	maxTrusted = 10_000
)

// Guard checks the tokens of requests.
type Guard struct {
	db  db.Reader
	now func() time.Time

	mu      sync.RWMutex
	trusted map[string]trust // by hash
}

type trust struct {
	who   Identity
	since time.Time
}

// NewGuard checks tokens against r.
func NewGuard(r db.Reader, now func() time.Time) *Guard {
	return &Guard{db: r, now: now, trusted: map[string]trust{}}
}

// Require returns who sent an Authorization header, and refuses all but role.
func (g *Guard) Require(role Role, authorization string) (Identity, error) {
	if role == Nobody {
		return Identity{}, nil
	}
	scheme, token, _ := strings.Cut(authorization, " ")
	if token = strings.TrimSpace(token); token == "" || !strings.EqualFold(scheme, "Bearer") {
		return Identity{}, unauthorized(authorization, "Send a token, as Authorization: Bearer TOKEN")
	}
	who, err := g.identify(hash(token))
	switch {
	case errors.Is(err, db.ErrNoRows):
		err = unauthorized(token, "The token is unknown or revoked")
	case err == nil && who.Role != role:
		err = problem.New(problem.Forbidden, "This route is for %ss, and the token is for %ss", role, who.Role)
	}
	return who, err
}

func (g *Guard) identify(hash string) (Identity, error) {
	now := g.now()
	g.mu.RLock()
	t, ok := g.trusted[hash]
	g.mu.RUnlock()
	if ok && now.Sub(t.since) < trustFor {
		return t.who, nil
	}
	var who Identity
	err := g.db.QueryRow(`SELECT c.id, c.name, c.role FROM tokens t JOIN clients c ON c.id = t.client_id WHERE t.hash = $1`,
		hash).Scan(&who.ID, &who.Name, &who.Role)
	if err != nil {
		return Identity{}, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.trusted) >= maxTrusted {
		clear(g.trusted)
	}
	g.trusted[hash] = trust{who, now}
	return who, nil
}
