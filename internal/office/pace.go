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

	// Many proxies end a request after 15 or 30 seconds. So after a request has failed,
	// the next few long polls last two thirds of its time, within these limits.
	minShortWait = 5 * time.Second
	maxShortWait = 20 * time.Second
	shortPolls   = 100

	// An object that comes down is stored three times, and a second answer may be applied
	// before the disk is measured again. So a batch is a small part of the room that is left.
	roomPerBatch = 8
)

// pace is what a box has learnt of its link.
type pace struct {
	batchBytes int
	backoff    time.Duration
	shortWait  time.Duration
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
		return p.shortWait
	}
	return maxWait
}

// nextBatchBytes is the most that a request may carry in each direction. room is that of db.Stats.
func (p *pace) nextBatchBytes(room *int64) int {
	if room == nil {
		return p.batchBytes
	}
	fitting := max(*room/roomPerBatch, minBatchBytes)
	return int(min(fitting, int64(p.batchBytes)))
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
	shortWait := took * 2 / 3
	if p.working && shortWait >= minShortWait {
		p.shortWait = min(shortWait, maxShortWait)
		p.shortPolls = shortPolls
	}
	p.working = false
	p.batchBytes = minBatchBytes
	p.backoff = min(max(2*p.backoff, minBackoff), maxBackoff)
	return p.backoff/2 + rand.N(p.backoff/2)
}
