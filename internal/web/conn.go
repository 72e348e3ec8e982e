package web

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
)

// listener limits how many connections are open at once. Unlike netutil.LimitListener,
// its connections keep CloseWrite.
type listener struct {
	net.Listener
	slots     chan struct{} // a semaphore, with an element for each open connection
	closed    chan struct{}
	closeOnce sync.Once
}

func newListener(l net.Listener, limit int) *listener {
	return &listener{
		Listener: l,
		slots:    make(chan struct{}, limit),
		closed:   make(chan struct{}),
	}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case l.slots <- struct{}{}:
	case <-l.closed:
		return nil, net.ErrClosed
	}
	release := sync.OnceFunc(func() { <-l.slots })
	accepted, err := l.Listener.Accept()
	if err != nil {
		release()
		return nil, err
	}
	return &connection{Conn: accepted, release: release}, nil
}

func (l *listener) Close() error {
	l.closeOnce.Do(func() { close(l.closed) })
	return l.Listener.Close()
}

// connection is an accepted connection. It holds one of the listener's slots.
type connection struct {
	net.Conn
	release    func()      // frees the slot
	headerRead atomic.Bool // the current request's header has arrived whole
}

// Read closes the connection, unanswered, if it fails before the header is
// whole. That is the network's fault, but net/http would parse the half line that
// it has and answer 400, which no client retries.
func (c *connection) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err == nil {
		return n, nil
	}
	if !c.headerRead.Load() {
		_ = c.Close()
		return n, err
	}
	if errors.Is(err, io.EOF) {
		return n, endedError{}
	}
	return n, err
}

// endedError stands in for io.EOF during a request. crypto/tls remembers any error
// that is not temporary, and stops calling Read. Read would then miss that the next
// request's header is cut off, so this error claims to be temporary.
type endedError struct{}

func (endedError) Error() string   { return "the caller has stopped sending" }
func (endedError) Timeout() bool   { return false }
func (endedError) Temporary() bool { return true }

// CloseWrite lets net/http end a refusal cleanly while the request is still
// arriving. Without it the caller would see a reset.
func (c *connection) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

func (c *connection) Close() error {
	defer c.release()
	return c.Conn.Close()
}

// noteHeader is the server's ConnState hook, and keeps headerRead up to date. A
// connection is active from the end of a request's header to the end of its response.
func noteHeader(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if c, ok := conn.(*connection); ok {
		c.headerRead.Store(state == http.StateActive)
	}
}
