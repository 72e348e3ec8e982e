package office

import (
	"math/rand/v2"
	"time"
)

const (
	minBatchBytes = 16 << 10
	batchTime     = 4 * time.Second // what a batch should take, on any link
	maxGrowth     = 4

	minBackoff = 250 * time.Millisecond
	maxBackoff = 30 * time.Second

	// Some proxies end a request after 30 seconds. So after a long poll has failed,
	// the next few are shorter.
	shortWait  = 20 * time.Second
	shortPolls = 100
)

// pace is what a box has learnt of its link.
type pace struct {
	batchBytes int
	backoff    time.Duration
	shortPolls int  // that are still to come
	working    bool // the last request was answered
}

func newPace() pace { return pace{batchBytes: minBatchBytes} }

// nextWait is how long the office may hold a request that has nothing to send. It is 0
// until a request has been answered, so that the end of an outage shows at once.
func (p *pace) nextWait() time.Duration {
	if !p.working {
		return 0
	}
	if p.shortPolls > 0 {
		p.shortPolls--
		return shortWait
	}
	return maxWait
}

// answered sizes the next batch by how long this one took. size is that of the larger direction.
func (p *pace) answered(size int, took time.Duration) {
	p.working = true
	p.backoff = 0
	if size < p.batchBytes/2 {
		return // a small batch says little of the link
	}
	fitting := float64(size) * batchTime.Seconds() / max(took.Seconds(), 0.001)
	next := min(fitting, float64(maxGrowth*p.batchBytes), maxBatchBytes)
	p.batchBytes = max(int(next), minBatchBytes)
}

// failed starts again with a small batch, and returns how long to wait first
// (exponential backoff, with jitter so that boxes do not return together).
func (p *pace) failed(took time.Duration) time.Duration {
	if p.working && took > shortWait {
		p.shortPolls = shortPolls
	}
	p.working = false
	p.batchBytes = minBatchBytes
	p.backoff = min(max(2*p.backoff, minBackoff), maxBackoff)
	return p.backoff/2 + rand.N(p.backoff/2)
}
