package observe

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxWaitingBytes = 1 << 20               // some 5,000 lines, for a reader that pauses
	gatherDelay     = 10 * time.Millisecond // lines are batched for this long, so a crash can lose as much
	flushTimeout    = 2 * time.Second
)

// Buffer stands between the program and an output that may stall or close. A
// write never waits: lines are gathered and written in the background, and those
// that do not fit or cannot be written are dropped and counted.
//
// zerolog's diode.Writer does not keep these promises. It reports dropped lines only
// once the output moves again, and never those whose write failed. Its limit is in
// lines rather than bytes, and its Close waits for a stalled output forever.
type Buffer struct {
	to      io.Writer
	dropped atomic.Uint64 // lines

	mu      sync.Mutex
	waiting []byte
	timer   *time.Timer   // starts the next drain
	drained chan struct{} // closed when nothing waits; nil unless a drain is due or under way

	// Only drain uses these.
	spare   []byte // takes turns with waiting, so that neither is allocated again
	midLine bool   // the last write stopped in the middle of a line
}

// NewBuffer makes a buffer that writes to to.
func NewBuffer(to io.Writer) *Buffer { return &Buffer{to: to} }

// Write takes whole lines. It never fails.
func (b *Buffer) Write(lines []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.waiting)+len(lines) > maxWaitingBytes {
		b.drop(lines)
		return len(lines), nil
	}
	b.waiting = append(b.waiting, lines...)
	if b.drained == nil {
		b.drained = make(chan struct{})
		b.timer = time.AfterFunc(gatherDelay, b.drain)
	}
	return len(lines), nil
}

// Flush waits for what has gathered to go out, but not for a stalled output.
// It says whether the wait ended in time.
func (b *Buffer) Flush() bool {
	b.mu.Lock()
	drained := b.drained
	if drained != nil && b.timer.Stop() {
		go b.drain()
	}
	b.mu.Unlock()
	if drained == nil {
		return true
	}
	select {
	case <-drained:
		return true
	case <-time.After(flushTimeout):
		return false
	}
}

// drain writes what has gathered. Only one runs at a time.
func (b *Buffer) drain() {
	b.mu.Lock()
	lines := b.waiting
	b.waiting = b.spare[:0]
	b.mu.Unlock()

	b.writeOut(lines)

	b.mu.Lock()
	defer b.mu.Unlock()
	b.spare = lines
	if len(b.waiting) > 0 {
		b.timer = time.AfterFunc(gatherDelay, b.drain)
		return
	}
	close(b.drained)
	b.drained = nil
}

func (b *Buffer) writeOut(lines []byte) {
	// A disk that filled up may have cut a line short. The next must not be joined to it.
	if b.midLine {
		if _, err := io.WriteString(b.to, "\n"); err != nil {
			b.drop(lines)
			return
		}
	}
	n, _ := b.to.Write(lines) // what was not written is counted, whatever the cause
	b.drop(lines[n:])
	b.midLine = n > 0 && lines[n-1] != '\n'
}

func (b *Buffer) drop(lines []byte) {
	b.dropped.Add(uint64(bytes.Count(lines, []byte("\n"))))
}
