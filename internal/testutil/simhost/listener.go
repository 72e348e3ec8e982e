package simhost

import (
	"context"
	"net"
)

// Listener accepts connections that are in memory.
type Listener struct {
	conns chan net.Conn
	open  context.Context
	close context.CancelFunc
}

// NewListener makes one that closes when ctx ends.
func NewListener(ctx context.Context) *Listener {
	open, cancel := context.WithCancel(ctx)
	return &Listener{conns: make(chan net.Conn), open: open, close: cancel}
}

// Offer hands c to Accept, or closes it if the listener is closed.
func (l *Listener) Offer(c net.Conn) {
	select {
	case l.conns <- c:
	case <-l.open.Done():
		c.Close()
	}
}

// Accept waits for the next Offer.
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

// Close ends Accept.
func (l *Listener) Close() error {
	l.close()
	return nil
}

// Addr is the same for every listener.
func (l *Listener) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 8080} }
