package sim

import (
	"fmt"
	"strings"
	"time"
)

// behavior is how a receiver treats all events. The zero value accepts each at once.
type behavior struct {
	status     int           // with which it fails a request, for any of the reasons below
	retryAfter time.Duration // sent with that status

	failureRate float64 // the share of requests that fail at random; 1 if it is down
	limit       *rateLimit
	workers     *workerPool

	portal       bool   // a web page answers in its place
	proxyRefusal string // the status line with which its proxy refuses to connect
}

func (b behavior) String() string {
	var parts []string
	if b.failureRate > 0 {
		parts = append(parts, fmt.Sprintf("a failure rate of %.2f", b.failureRate))
	}
	if l := b.limit; l != nil {
		parts = append(parts, fmt.Sprintf("a limit of %d requests each %s, in bursts of %d", l.refill, l.period, l.burst))
	}
	if w := b.workers; w != nil {
		parts = append(parts, fmt.Sprintf("%d workers of %s (a queue: %v)", len(w.freeAt), w.work, w.queues))
	}
	if b.portal {
		parts = append(parts, "a portal before it")
	}
	if b.proxyRefusal != "" {
		parts = append(parts, fmt.Sprintf("a proxy that says %q", b.proxyRefusal))
	}
	if len(parts) == 0 {
		return "no fault"
	}
	return fmt.Sprintf("%s; it fails with %d, Retry-After %s", strings.Join(parts, ", "), b.status, b.retryAfter)
}

// rateLimit is a token bucket. With a refill as large as the burst it is a quota for
// each period.
type rateLimit struct {
	burst  int
	refill int
	period time.Duration

	tokens     int
	refilledAt time.Time
}

// drawRateLimit draws a limit that allows one request for each interval, on average.
func (l *life) drawRateLimit(interval time.Duration) *rateLimit {
	burst := 1 + l.dice.IntN(1+l.dice.IntN(20))
	refill := 1
	if l.dice.Chance(0.5) {
		refill = burst
	}
	return &rateLimit{
		burst:      burst,
		refill:     refill,
		period:     interval * time.Duration(refill),
		tokens:     burst,
		refilledAt: time.Now(),
	}
}

func (r *rateLimit) allow() bool {
	periods := time.Since(r.refilledAt) / r.period
	r.refilledAt = r.refilledAt.Add(periods * r.period)
	r.tokens = min(r.burst, r.tokens+int(periods)*r.refill)
	if r.tokens == 0 {
		return false
	}
	r.tokens--
	return true
}

// workerPool is a few workers. As in most servers, they finish their work even if
// the caller has gone.
type workerPool struct {
	work   time.Duration // for each request
	queues bool          // while every worker is taken; or else the request fails
	freeAt []time.Time   // of each worker
}

func (l *life) drawWorkers(slowest time.Duration, queues bool) *workerPool {
	return &workerPool{
		work:   l.logUniform(50*time.Millisecond, slowest),
		queues: queues,
		freeAt: make([]time.Time, 1+l.dice.IntN(1+l.dice.IntN(4))),
	}
}

// take gives a request to the first worker that is free. It returns when the work
// will be done, or false if the request is turned away.
func (p *workerPool) take() (time.Time, bool) {
	first := 0
	for i, at := range p.freeAt {
		if at.Before(p.freeAt[first]) {
			first = i
		}
	}
	start := time.Now()
	if p.freeAt[first].After(start) {
		if !p.queues {
			return time.Time{}, false
		}
		start = p.freeAt[first]
	}
	p.freeAt[first] = start.Add(p.work)
	return p.freeAt[first], true
}

// fate is what a receiver does with one object's events, until it is mended. The zero
// value accepts them.
type fate struct {
	status     int // with which they always fail
	retryAfter time.Duration
	hangs      bool // they get no answer
}

var accepted = fate{}
