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

// listener accepts a connection only while it has a place for it.
type listener struct {
	net.Listener
	places     chan struct{}
	closed     chan struct{}
	noteClosed func()
}

func newListener(l net.Listener, places int) *listener {
	closed := make(chan struct{})
	return &listener{l, make(chan struct{}, places), closed, sync.OnceFunc(func() { close(closed) })}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case l.places <- struct{}{}:
	case <-l.closed:
		return nil, net.ErrClosed
	}
	leave := sync.OnceFunc(func() { <-l.places })
	accepted, err := l.Listener.Accept()
	if err != nil {
		leave()
		return nil, err
	}
	return &connection{Conn: accepted, leave: leave}, nil
}

func (l *listener) Close() error {
	l.noteClosed()
	return l.Listener.Close()
}

type connection struct {
	net.Conn
	leave      func()
	headerRead atomic.Bool
}

// Read closes the connection, unanswered, if it fails before the header is
// whole. That is the link's fault, but net/http would parse the half line that
// it has and answer 400, which no client retries.
func (c *connection) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil && !c.headerRead.Load() {
		_ = c.Close()
	} else if errors.Is(err, io.EOF) {
		err = endedError{}
	}
	return n, err
}

// endedError is an end of input during a request. It passes for temporary, or TLS
// would remember it, and Read would never hear of the next header breaking off.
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
	defer c.leave()
	return c.Conn.Close()
}

// noteHeader is the server's ConnState. A connection is active from the end of
// a request's header to the end of its response.
func noteHeader(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if c, ok := conn.(*connection); ok {
		c.headerRead.Store(state == http.StateActive)
	}
}
