package db

import (
	"encoding/binary"
	"sync"

	"github.com/google/uuid"
)

// A version 7 UUID starts with 48 bits of milliseconds, 4 bits of version, and 12
// bits that IDs uses as a counter (RFC 9562, section 6.2). The rest is random.
const (
	uuidVersion = 7
	versionBits = 4
	counterBits = 12
)

// IDs makes version 7 UUIDs, each higher than the one before. Unlike uuid.NewV7, it
// lets the caller supply the time. The zero value is ready to use.
type IDs struct {
	mu   sync.Mutex
	last uint64 // the last id's milliseconds and counter, as one number
}

// Next returns an id made at the steady time t.
func (g *IDs) Next(t Time) string {
	stamp := g.nextStamp(t)
	milliseconds := stamp >> counterBits
	counter := stamp % (1 << counterBits)

	firstHalf := milliseconds << (versionBits + counterBits)
	firstHalf |= uuidVersion << counterBits
	firstHalf |= counter

	id := uuid.New()
	binary.BigEndian.PutUint64(id[:8], firstHalf)
	return id.String()
}

// nextStamp returns t with a counter of 0. If that would not be higher than the last
// stamp, it counts on from that one; a full counter carries into the milliseconds.
func (g *IDs) nextStamp(t Time) uint64 {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.last = max(g.last+1, uint64(max(t, 0))<<counterBits)
	return g.last
}
