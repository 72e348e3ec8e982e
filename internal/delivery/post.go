package delivery

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"orderd/internal/machine"
)

const (
	attemptTimeout = 15 * time.Second
	maxRetryAfter  = time.Hour

	// The status is the verdict. The rest of an answer is read only to quote it,
	// and so that the connection can be used again.
	maxAnswerBytes = 16 << 10 // of the header, and of the body
	answerBodyWait = time.Second

	// Receivers commonly allow five minutes; a minute is worth a word.
	notableSkew = time.Minute
)

// outcome is what came of one attempt.
type outcome struct {
	status     int    // 0 if there was no answer
	failure    string // empty if the event was delivered; holds no secret
	retryAfter time.Duration
}

// refused says whether the receiver saw the event and would not have it, rather
// than being away or busy.
func (o outcome) refused() bool {
	switch o.status {
	case 0, http.StatusRequestTimeout, http.StatusTooManyRequests,
		http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return false
	}
	return true
}

// poster makes attempts at one target, over connections of its own.
type poster struct {
	url       *url.URL
	headers   http.Header
	keys      signer
	redactor  redactor
	transport *http.Transport // used without a client, so no redirect is followed
	timeout   time.Duration
}

func newPoster(m machine.Machine, t target) (*poster, error) {
	u, urlErr := parseURL(t.url)
	keys, keyErr := newSigner(t.secret, t.oldSecret)
	if err := errors.Join(urlErr, keyErr); err != nil {
		return nil, err
	}
	p := &poster{url: u, headers: parseHeaders(t.headers), keys: keys, redactor: redactor{}, timeout: attemptTimeout}
	p.redactor.add(t.secret)
	p.redactor.add(t.oldSecret)
	p.redactor.addURL(u)
	for _, values := range p.headers {
		p.redactor.add(strings.Join(values, " "))
	}
	if proxy, _ := m.Proxy(&http.Request{URL: u}); proxy != nil {
		p.redactor.addURL(proxy)
	}
	if password, _ := u.User.Password(); u.User != nil && p.headers.Get("Authorization") == "" {
		(&http.Request{Header: p.headers}).SetBasicAuth(u.User.Username(), password)
	}
	if p.headers.Get("User-Agent") == "" {
		p.headers.Set("User-Agent", "orderd")
	}
	p.headers.Set("Content-Type", "application/json")
	p.transport = &http.Transport{
		Proxy:                  m.Proxy,
		DialContext:            m.Dial,
		TLSHandshakeTimeout:    attemptTimeout,
		MaxIdleConnsPerHost:    maxInFlight,
		IdleConnTimeout:        90 * time.Second,
		MaxResponseHeaderBytes: maxAnswerBytes,
		DisableCompression:     true,
		ForceAttemptHTTP2:      true,
		// A timeout does not close an HTTP/2 connection, so one that a router has
		// forgotten would swallow every later attempt.
		HTTP2: &http.HTTP2Config{SendPingTimeout: attemptTimeout, PingTimeout: attemptTimeout},
	}
	return p, nil
}

func (p *poster) post(ctx context.Context, id string, body []byte) outcome {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, p.url.String(), bytes.NewReader(body))
	if err != nil {
		return outcome{failure: "the URL cannot be used"} // err would quote it
	}
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	req.Header = p.headers.Clone()
	req.Header.Set("Idempotency-Key", id)
	req.Header.Set("Webhook-Id", id)
	req.Header.Set("Webhook-Timestamp", timestamp)
	req.Header.Set("Webhook-Signature", p.keys.sign(id, timestamp, body))

	res, err := p.transport.RoundTrip(req)
	if err != nil {
		return outcome{failure: p.explain(err)}
	}
	defer res.Body.Close()
	now := time.Now()
	defer time.AfterFunc(answerBodyWait, cancel).Stop()
	var text []byte
	if res.StatusCode != http.StatusSwitchingProtocols { // whose body no context ends
		text, _ = io.ReadAll(io.LimitReader(res.Body, maxAnswerBytes))
	}
	if res.StatusCode/100 == 2 {
		return outcome{status: res.StatusCode}
	}

	failure := strings.TrimSpace(fmt.Sprint(res.StatusCode, " ", http.StatusText(res.StatusCode)))
	if res.StatusCode/100 == 3 {
		failure += " (redirects are not followed)"
	}
	if quoted := p.redactor.quote(string(text)); quoted != "" {
		failure += ": " + quoted
	}
	theirs, err := http.ParseTime(res.Header.Get("Date"))
	if err != nil {
		theirs = now
	}
	return outcome{res.StatusCode, failure + clockHint(now.Sub(theirs)), retryAfter(res.Header.Get("Retry-After"), theirs)}
}

// explain words an attempt that got no answer.
func (p *poster) explain(err error) string {
	if e, ok := errors.AsType[net.Error](err); ok && e.Timeout() {
		return fmt.Sprintf("timeout: no answer within %s", p.timeout)
	}
	text := p.redactor.quote(err.Error())
	if e, ok := errors.AsType[x509.CertificateInvalidError](err); ok && e.Reason == x509.Expired {
		text += " (is this machine's clock right?)"
	}
	return text
}

// clockHint is for the operator of a box whose timestamps are being refused.
func clockHint(ahead time.Duration) string {
	if ahead.Abs() < notableSkew {
		return ""
	}
	way := "ahead of"
	if ahead < 0 {
		way = "behind"
	}
	by := strings.TrimSuffix(ahead.Abs().Round(time.Minute).String(), "0s")
	return fmt.Sprintf(" (this machine's clock is %s %s the receiver's, which may refuse the timestamp)", by, way)
}

// retryAfter reads seconds or a date. A date counts from the receiver's own
// time, since ours may be wrong.
func retryAfter(value string, theirNow time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if date, err := http.ParseTime(value); err == nil {
		return min(max(date.Sub(theirNow), 0), maxRetryAfter)
	}
	return 0
}
