package web

import (
	"crypto/tls"
	"net"
	"net/http"
	"sync/atomic"
)

// A header that stalls or breaks off is the link's fault, but net/http parses
// the half line that it has and answers 400, which no client retries. So a
// connection closes itself, unanswered, when a read fails before the header is
// whole. From then on, failures are the handler's to answer.
type headerConn struct {
	net.Conn
	headerRead atomic.Bool
}

func (c *headerConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil && !c.headerRead.Load() {
		_ = c.Close()
	}
	return n, err
}

// noteHeader is the server's ConnState. A connection is active from the end of
// a request's header to the end of its response.
func noteHeader(conn net.Conn, state http.ConnState) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	if c, ok := conn.(*headerConn); ok {
		c.headerRead.Store(state == http.StateActive)
	}
}

type headerListener struct{ net.Listener }

func (l headerListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &headerConn{Conn: conn}, nil
}
