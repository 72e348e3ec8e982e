package webhook

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"orderd/internal/host"
)

const (
	routeLife       = time.Minute
	maxAnswerHeader = 256 << 10
)

// Poster makes attempts at one target, over connections of its own.
type Poster struct {
	Target
	machine host.Machine
	request *http.Request // what all attempts have in common
	keys    [][]byte
	secrets secrets
	http2   bool

	mu      sync.Mutex
	current *route
	trust   trust
}

// NewPoster makes no connection yet.
func NewPoster(m host.Machine, t Target) (*Poster, error) {
	u, urlErr := parseURL(t.URL)
	keys, keyErr := signingKeys(t.Secret, t.OldSecret)
	if err := errors.Join(urlErr, keyErr); err != nil {
		return nil, err
	}
	u.Host = asciiHost(u)
	req := &http.Request{Method: http.MethodPost, URL: u, Header: parseHeaders(t.Headers)}
	p := &Poster{Target: t, machine: m, request: req, keys: keys, http2: t.CertFile == ""} // HTTP/2 forbids renegotiation: see load
	p.secrets.add(t.Secret, t.OldSecret)
	p.secrets.addURL(u)
	for _, values := range req.Header {
		p.secrets.add(values...)
	}
	if proxy, _ := m.Proxy(req); proxy != nil {
		p.secrets.addURL(proxy)
		p.http2 = p.http2 && proxy.Scheme != "https" // Go would agree on it with the proxy too, and then not speak it
	}
	if password, _ := u.User.Password(); u.User != nil && req.Header.Get("Authorization") == "" {
		req.SetBasicAuth(u.User.Username(), password)
	}
	req.Header.Set("User-Agent", cmp.Or(req.UserAgent(), "orderd"))
	req.Header.Del("Accept-Encoding") // or Go would leave a gzipped answer as it is
	req.Header.Set("Content-Type", "application/json")
	return p, nil
}

// route is a set of connections. None can be trusted for long: the receiver's name
// may get a new address, a router may forget it, and the TLS files may change. So
// a route is given up after a minute, or as soon as a request on it gets no answer.
type route struct {
	transport *http.Transport
	made      time.Time
	spoiled   atomic.Bool
}

func (p *Poster) route(now time.Time) (*route, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if r := p.current; r != nil && !r.spoiled.Load() && now.Sub(r.made) < routeLife {
		return r, nil
	}
	p.Close()
	if err := p.trust.load(p.Target); err != nil {
		return nil, err
	}
	// Go lets a connection go on being made after its request has given up.
	connecting := p.Timeout() + time.Second
	transport := &http.Transport{
		Proxy: p.machine.Proxy,
		OnProxyConnectResponse: func(_ context.Context, _ *url.URL, _ *http.Request, res *http.Response) error {
			if res.StatusCode != http.StatusOK {
				return fmt.Errorf("the proxy answered %d %s", res.StatusCode, http.StatusText(res.StatusCode))
			}
			return nil
		},
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			ctx, cancel := context.WithTimeout(ctx, connecting)
			defer cancel()
			return p.machine.Dial(ctx, network, address)
		},
		TLSClientConfig: p.trust.config.Clone(), TLSHandshakeTimeout: connecting,
		MaxIdleConnsPerHost: MaxInFlight, IdleConnTimeout: routeLife,
		MaxResponseHeaderBytes: maxAnswerHeader, ForceAttemptHTTP2: p.http2,
		HTTP2: &http.HTTP2Config{WriteByteTimeout: connecting + routeLife}, // or a write could outlast its request for ever
	}
	p.current = &route{transport: transport, made: now}
	return p.current, nil
}

// Close is for when no more attempts will start.
func (p *Poster) Close() {
	if p.current != nil {
		p.current.transport.CloseIdleConnections()
	}
}

// trust is what a target's TLS files held when they were last read.
type trust struct {
	files  [3]string
	config *tls.Config
}

// load keeps the sessions that can be resumed, unless a file has changed.
func (t *trust) load(of Target) error {
	var files [3]string
	for i, path := range []string{of.CAFile, of.CertFile, of.KeyFile} {
		content, err := os.ReadFile(path)
		if path != "" && err != nil {
			return fmt.Errorf("%s: %w", []string{"--ca", "--cert", "--key"}[i], err)
		}
		files[i] = string(content)
	}
	if t.config != nil && files == t.files {
		return nil
	}
	config := &tls.Config{ClientSessionCache: tls.NewLRUClientSessionCache(0)}
	if of.CAFile != "" {
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(files[0])) {
			return fmt.Errorf("--ca: %s has no certificate in PEM", of.CAFile)
		}
	}
	if of.CertFile != "" {
		pair, err := tls.X509KeyPair([]byte(files[1]), []byte(files[2]))
		if err != nil {
			return fmt.Errorf("--cert and --key: %s and %s must be a certificate and its key, in PEM: %w", of.CertFile, of.KeyFile, err)
		}
		config.Certificates = []tls.Certificate{pair}
		config.Renegotiation = tls.RenegotiateFreelyAsClient // by which some servers ask for it
	}
	t.files, t.config = files, config
	return nil
}

// tlsHint names the likely cause of a certificate that is not accepted.
func tlsHint(err error) string {
	if e, ok := errors.AsType[x509.CertificateInvalidError](err); ok && e.Reason == x509.Expired {
		return " (is this machine's clock right?)"
	} else if _, ok := errors.AsType[x509.UnknownAuthorityError](err); !ok {
		return ""
	}
	// Go passes over these in silence.
	for _, variable := range []string{"SSL_CERT_FILE", "SSL_CERT_DIR"} {
		if path := os.Getenv(variable); path != "" && !strings.Contains(path, ":") {
			if _, err := os.Stat(path); err != nil {
				return fmt.Sprintf(" (%s names %q, which is missing)", variable, path)
			}
		}
	}
	return " (to trust a private authority, give --ca)"
}
