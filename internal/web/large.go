package web

import (
	"sync"
	"time"

	"orderd/internal/db"
	"orderd/internal/problem"
)

const (
	largeBodyBytes   = 8 << 10
	maxLargeBodies   = 128             // under way at once, of which one client can have half
	largeBodyTimeout = 5 * time.Second // for a turn
)

// LargeBodies limits how many requests with a large body are under way, fairly between
// clients. The others wait before their bodies are read, so they take neither memory
// nor the time to parse them.
type LargeBodies struct {
	limiter  *db.FairLimiter
	released db.Signal

	mu         sync.Mutex
	turnstiles map[int64]chan struct{} // by client id
}

// NewLargeBodies returns a limit with no request under way.
func NewLargeBodies() *LargeBodies {
	return &LargeBodies{limiter: db.NewFairLimiter(maxLargeBodies), turnstiles: map[int64]chan struct{}{}}
}

// Limit returns next with the limit applied. A body of unknown length counts as large.
func (l *LargeBodies) Limit(next Handler) Handler {
	return func(c *Call) error {
		length := c.Request.ContentLength
		if 0 <= length && length <= largeBodyBytes {
			return next(c)
		}
		if !l.acquire(c.Caller.ID) {
			c.Header().Set("Connection", "close") // rather than read the body
			return problem.New(problem.Unavailable, "Too many large requests are waiting; send the same request again, with fewer at once")
		}
		defer l.release(c.Caller.ID)
		return next(c)
	}
}

// acquire waits for the client's turn. It reports false after largeBodyTimeout.
func (l *LargeBodies) acquire(clientID int64) bool {
	timeout := time.After(largeBodyTimeout)

	// One request of a client at a time passes its turnstile and asks the limiter. So
	// they keep their order, and a release does not wake all of a flood.
	turnstile := l.turnstile(clientID)
	select {
	case turnstile <- struct{}{}:
		defer func() { <-turnstile }()
	case <-timeout:
		return false
	}
	for {
		released := l.released.Next() // before asking, so that no release is missed
		if l.limiter.Acquire(clientID) {
			return true
		}
		select {
		case <-released:
		case <-timeout:
			return false
		}
	}
}

func (l *LargeBodies) release(clientID int64) {
	l.limiter.Release(clientID)
	l.released.Broadcast()
}

func (l *LargeBodies) turnstile(clientID int64) chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.turnstiles[clientID] == nil {
		l.turnstiles[clientID] = make(chan struct{}, 1)
	}
	return l.turnstiles[clientID]
}
