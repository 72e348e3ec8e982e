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
	gatherDelay     = 10 * time.Millisecond // and so what a crash can cost the log
	flushPatience   = 2 * time.Second
)

// Buffer stands between the program and an output that may stall or close. A
// write never waits: lines are gathered and written in the background, and those
// that do not fit or cannot be written are dropped and counted.
type Buffer struct {
	to      io.Writer
	dropped atomic.Uint64

	mu      sync.Mutex
	waiting []byte
	timer   *time.Timer   // starts the next drain
	drained chan struct{} // nil unless a drain is due or under way

	spare []byte // the drain's own
	torn  bool   // the drain's own: the output ends in half a line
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
	case <-time.After(flushPatience):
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
	if b.torn { // as by a disk that filled up; the next line must not be joined to it
		if _, err := io.WriteString(b.to, "\n"); err != nil {
			b.drop(lines)
			return
		}
	}
	n, _ := b.to.Write(lines)
	b.drop(lines[n:])
	b.torn = n > 0 && lines[n-1] != '\n'
}

func (b *Buffer) drop(lines []byte) { b.dropped.Add(uint64(bytes.Count(lines, []byte("\n")))) }
