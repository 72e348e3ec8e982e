package webhook

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"

	"orderd/internal/host"
)

const (
	maxAnswerBody = 64 << 10

	// quoteWait is how long to wait for a body that cannot change the verdict.
	quoteWait = time.Second

	// The timeout is the receiver's. The link gets its own time, at 24 kbit/s.
	slowestBytesPerSecond = 3000
)

// Poster makes attempts at one target, over connections of its own. Many goroutines
// may call Post at once.
type Poster struct {
	Target
	machine  host.Machine
	template *http.Request // what all attempts have in common
	keys     [][]byte
	secrets  secrets
	http2    bool

	mu      sync.Mutex
	current *pool
	tls     tlsFiles
}

// NewPoster makes no connection yet.
func NewPoster(m host.Machine, t Target) (*Poster, error) {
	u, err := parseURL(t.URL)
	if err != nil {
		return nil, err
	}
	u.Host = asciiHost(u)
	keys, err := signingKeys(t.Secret, t.OldSecret)
	if err != nil {
		return nil, err
	}
	req := &http.Request{Method: http.MethodPost, URL: u, Header: parseHeaders(t.Headers)}
	p := &Poster{Target: t, machine: m, template: req, keys: keys, http2: true}

	p.secrets.add(t.Secret, t.OldSecret)
	p.secrets.addURL(u)
	for _, values := range req.Header {
		p.secrets.add(values...)
	}

	// Some servers ask for a client certificate by renegotiation, which HTTP/2 forbids.
	if t.CertFile != "" {
		p.http2 = false
	}
	proxy, _ := m.Proxy(req) // a bad proxy setting fails each attempt, and is reported there
	if proxy != nil {
		p.secrets.addURL(proxy)
		// Go would agree on HTTP/2 with an https proxy too, and then not speak it.
		if proxy.Scheme == "https" {
			p.http2 = false
		}
	}

	setFixedHeaders(req)
	return p, nil
}

func setFixedHeaders(req *http.Request) {
	if user := req.URL.User; user != nil && req.Header.Get("Authorization") == "" {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	if req.UserAgent() == "" {
		req.Header.Set("User-Agent", "orderd")
	}
	req.Header.Del("Accept-Encoding") // or Go would leave a gzipped answer as it is
	req.Header.Set("Content-Type", "application/json")
}

// TimeoutFor is how long an attempt with so large a body may take.
func (p *Poster) TimeoutFor(bytes int) time.Duration {
	return p.Timeout() + time.Duration(bytes/slowestBytesPerSecond)*time.Second
}

// Post makes one request, and no more.
func (p *Poster) Post(ctx context.Context, id string, body []byte) Outcome {
	connections, err := p.pool(time.Now())
	if err != nil {
		return Outcome{Verdict: Busy, Reason: err.Error()}
	}
	timeout := p.TimeoutFor(len(body))
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()

	// There is no http.Client, so no redirect is followed.
	res, err := connections.transport.RoundTrip(p.newRequest(ctx, id, body))
	if err != nil {
		connections.broken.Store(true)
		if errors.Is(ctx.Err(), context.DeadlineExceeded) {
			return Outcome{Verdict: Busy, Reason: fmt.Sprint("timeout: no answer within ", timeout)}
		}
		return p.noAnswer(err)
	}
	defer res.Body.Close()

	// No context ends the body of a 101, so reading it could take for ever.
	if res.StatusCode == http.StatusSwitchingProtocols {
		return p.classify(res, "", nil, id)
	}
	if p.Expect == "" || !isSuccess(res.StatusCode) {
		timer := time.AfterFunc(quoteWait, cancel)
		defer timer.Stop()
	}
	answer, readErr := io.ReadAll(io.LimitReader(res.Body, maxAnswerBody))
	return p.classify(res, string(answer), readErr, id)
}

// newRequest makes a signed request. It leaves GetBody nil, since Go would otherwise
// send it again by itself when an idle connection turns out to be closed.
func (p *Poster) newRequest(ctx context.Context, id string, body []byte) *http.Request {
	req := p.template.Clone(ctx)
	req.Body = io.NopCloser(bytes.NewReader(body))
	req.ContentLength = int64(len(body))
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	req.Header.Set("Idempotency-Key", id)
	req.Header.Set("Webhook-Id", id)
	req.Header.Set("Webhook-Timestamp", timestamp)
	req.Header.Set("Webhook-Signature", sign(p.keys, id, timestamp, body))
	return req
}
