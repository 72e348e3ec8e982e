package webhook

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"
)

const (
	poolLifetime    = time.Minute
	maxAnswerHeader = 256 << 10
)

// pool is a set of connections. None can be trusted for long: the receiver's name
// may get a new address, a router may forget it, and the TLS files may change. So
// a pool is replaced after a minute, or as soon as a request on it gets no answer.
type pool struct {
	transport *http.Transport
	createdAt time.Time
	broken    atomic.Bool
}

func (c *pool) usable(now time.Time) bool {
	return !c.broken.Load() && now.Sub(c.createdAt) < poolLifetime
}

// pool returns the current pool, or else a new one.
func (p *Poster) pool(now time.Time) (*pool, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current != nil {
		if p.current.usable(now) {
			return p.current, nil
		}
		p.current.transport.CloseIdleConnections()
	}
	if err := p.tls.load(p.Target); err != nil {
		return nil, err
	}
	p.current = &pool{transport: p.newTransport(), createdAt: now}
	return p.current, nil
}

func (p *Poster) newTransport() *http.Transport {
	// Go goes on making a connection after its request has given up, so that needs
	// a timeout of its own.
	connectTimeout := p.Timeout() + time.Second
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, connectTimeout)
		defer cancel()
		return p.machine.Dial(ctx, network, address)
	}
	return &http.Transport{
		Proxy:                  p.machine.Proxy,
		OnProxyConnectResponse: checkProxyAnswer,
		DialContext:            dial,
		TLSClientConfig:        p.tls.config.Clone(),
		TLSHandshakeTimeout:    connectTimeout,
		MaxIdleConnsPerHost:    MaxInFlight,
		IdleConnTimeout:        poolLifetime,
		MaxResponseHeaderBytes: maxAnswerHeader,
		ForceAttemptHTTP2:      p.http2,

		// Without this, a write could outlast its request for ever.
		HTTP2: &http.HTTP2Config{WriteByteTimeout: connectTimeout + poolLifetime},
	}
}

// checkProxyAnswer names the status of a refused CONNECT. Go's own error has only the
// proxy's words, which may be none.
func checkProxyAnswer(_ context.Context, _ *url.URL, _ *http.Request, res *http.Response) error {
	if res.StatusCode != http.StatusOK {
		return fmt.Errorf("the proxy answered %d %s", res.StatusCode, http.StatusText(res.StatusCode))
	}
	return nil
}

// Close closes the idle connections. Call it when no more attempts will start.
func (p *Poster) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.current != nil {
		p.current.transport.CloseIdleConnections()
	}
}
