package db

import "sync"

// FairLimiter shares a fixed capacity among clients, and never waits. A client
// gets more only while it holds less than is still free. So one client that floods
// stops at half, two stop at a third each, and there is room for the rest.
type FairLimiter struct {
	capacity int

	mu    sync.Mutex
	inUse int
	held  map[int64]int // by client id
}

// NewFairLimiter returns a limiter of which all capacity is free.
func NewFairLimiter(capacity int) *FairLimiter {
	return &FairLimiter{capacity: capacity, held: map[int64]int{}}
}

// Acquire takes one unit for the client. It reports false if the client already
// holds its share.
func (l *FairLimiter) Acquire(clientID int64) bool { return l.acquire(clientID, 1) }

// Release gives back a unit that Acquire took.
func (l *FairLimiter) Release(clientID int64) { l.release(clientID, 1) }

// InUse returns how many units are taken.
func (l *FairLimiter) InUse() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.inUse
}

func (l *FairLimiter) acquire(clientID int64, units int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	free := l.capacity - l.inUse
	if l.held[clientID] >= free {
		return false
	}
	l.held[clientID] += units
	l.inUse += units
	return true
}

func (l *FairLimiter) release(clientID int64, units int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.inUse -= units
	l.held[clientID] -= units
	if l.held[clientID] == 0 {
		delete(l.held, clientID)
	}
}

// How many calls of DB.Batch may be under way, and their total size. One client can
// use half of each: see FairLimiter.
const (
	MaxWaitingWrites = 2048
	maxWaitingBytes  = 16 << 20

	// A smaller write counts as this large, so that one budget enforces both limits.
	minWriteBytes = maxWaitingBytes / MaxWaitingWrites
)

// WriteLimiter bounds the clients' writes that wait for a commit, in number and in
// bytes, and so the memory that they hold.
type WriteLimiter struct{ bytes *FairLimiter }

// NewWriteLimiter returns a limiter with no write waiting.
func NewWriteLimiter() *WriteLimiter {
	return &WriteLimiter{bytes: NewFairLimiter(maxWaitingBytes)}
}

// Acquire admits a write whose request has size bytes. It reports false if the
// client already has its share of waiting writes; Batch then returns ErrFlood.
func (l *WriteLimiter) Acquire(clientID int64, size int) bool {
	return l.bytes.acquire(clientID, max(size, minWriteBytes))
}

// Release ends a write that Acquire admitted with the same arguments.
func (l *WriteLimiter) Release(clientID int64, size int) {
	l.bytes.release(clientID, max(size, minWriteBytes))
}
