package web

import (
	"bytes"
	"io"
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

// Limit returns next with the limit applied.
func (l *LargeBodies) Limit(next Handler) Handler {
	return func(c *Call) error {
		if !c.hasLargeBody() {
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

// hasLargeBody looks at the start of a body whose length is not given, since some
// HTTP libraries send even the smallest in chunks.
func (c *Call) hasLargeBody() bool {
	if c.Request.ContentLength >= 0 {
		return c.Request.ContentLength > largeBodyBytes
	}
	body := c.Request.Body
	start, _ := io.ReadAll(io.LimitReader(body, largeBodyBytes+1)) // after an error, the handler's read fails too

	// The request is copied, because net/http needs its own body to end the connection cleanly.
	rewound := *c.Request
	rewound.Body = io.NopCloser(io.MultiReader(bytes.NewReader(start), body))
	c.Request = &rewound
	return len(start) > largeBodyBytes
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
