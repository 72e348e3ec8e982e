package observe

import (
	"bufio"
	"io"
	"sync"
	"time"
)

const (
	bufferBytes = 64 << 10
	flushDelay  = 10 * time.Millisecond // and so what a crash can cost the log
)

// buffer gathers the log's lines, to save a system call for each request.
type buffer struct {
	mu    sync.Mutex
	to    io.Writer
	lines *bufio.Writer
}

func newBuffer(to io.Writer) *buffer {
	return &buffer{to: to, lines: bufio.NewWriterSize(to, bufferBytes)}
}

// Write takes one whole line.
func (b *buffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(line) > b.lines.Available() {
		b.flush() // rather than split the line
	}
	if b.lines.Buffered() == 0 {
		time.AfterFunc(flushDelay, b.Flush)
	}
	_, _ = b.lines.Write(line)
	return len(line), nil
}

// Flush writes out what has gathered.
func (b *buffer) Flush() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.flush()
}

// flush drops what cannot be written, so that the log resumes after a full disk.
func (b *buffer) flush() {
	if b.lines.Flush() != nil {
		b.lines.Reset(b.to)
	}
}
