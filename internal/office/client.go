package office

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"orderd/internal/auth"
	"orderd/internal/delivery/webhook"
	"orderd/internal/host"
	"orderd/internal/problem"
)

// A dead link gives no error, so these bound how long a box takes to notice one.
const (
	answerTimeout         = 15 * time.Second // for the header, beyond the upload and the wait
	slowestBytesPerSecond = 2500
	maxUploadTime         = 35 * time.Second
	downloadTimeout       = 45 * time.Second
)

// CheckURL says what is wrong with the URL of an office.
func CheckURL(text string) error {
	if err := webhook.CheckURL(text); err != nil {
		return err
	}
	u, err := url.Parse(text)
	if err != nil || u.User != nil || strings.Contains(text, "?") {
		return errors.New("the office's URL cannot have a user, a password or a query")
	}
	return nil
}

// client makes a box's requests, one at a time. It speaks HTTP/1.1, so a request that
// is given up takes its connection with it.
type client struct {
	address   Address
	transport *http.Transport
}

func newClient(m host.Machine, address Address) (*client, error) {
	config := &tls.Config{ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	if address.CAFile != "" {
		pem, err := os.ReadFile(address.CAFile)
		if err != nil {
			return nil, fmt.Errorf("--ca: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--ca: %s has no certificate in PEM", address.CAFile)
		}
	}
	transport := &http.Transport{
		Proxy: m.Proxy,
		// Go goes on dialling after a request has been given up, so that needs its own limit.
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			ctx, cancel := context.WithTimeout(ctx, answerTimeout)
			defer cancel()
			return m.Dial(ctx, network, address)
		},
		OnProxyConnectResponse: func(_ context.Context, _ *url.URL, _ *http.Request, res *http.Response) error {
			if res.StatusCode != http.StatusOK {
				return fmt.Errorf("the proxy answered %d %s", res.StatusCode, http.StatusText(res.StatusCode))
			}
			return nil
		},
		TLSClientConfig:        config,
		TLSHandshakeTimeout:    answerTimeout,
		MaxResponseHeaderBytes: 64 << 10,
		DisableCompression:     true, // Message does that, within a limit
	}
	return &client{address: address, transport: transport}, nil
}

func (c *client) close() { c.transport.CloseIdleConnections() }

var errTimeout = errors.New("timeout: the office's answer did not arrive in time")

// send makes one request. It returns an answer only if that is an office's, to this request.
func (c *client) send(ctx context.Context, r request) (*answer, error) {
	r.Version = protocolVersion
	r.Nonce = rand.Text()
	out, err := encode(r, true)
	if err != nil {
		return nil, err
	}
	upload := min(seconds(len(out.Body)/slowestBytesPerSecond), maxUploadTime)
	status, in, err := c.post(ctx, out, upload+seconds(r.Wait)+answerTimeout)
	if err != nil {
		return nil, err
	}
	if status != http.StatusOK {
		return nil, c.statusError(status, in)
	}
	a := new(answer)
	if err := in.decode(a, maxAnswerBytes); err != nil || a.Nonce != r.Nonce {
		return nil, errors.New("the answer is not an office's; a portal or a proxy may have given it, or the URL is wrong")
	}
	if err := a.check(r); err != nil {
		return nil, fmt.Errorf("the office's answer cannot be used: %w", err)
	}
	return a, nil
}

func (c *client) post(ctx context.Context, out Message, timeout time.Duration) (int, Message, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	timer := time.AfterFunc(timeout, func() { cancel(errTimeout) })
	defer timer.Stop()

	target := strings.TrimSuffix(strings.TrimRight(c.address.URL, "/"), "/sync") + "/sync"
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target, bytes.NewReader(out.Body))
	if err != nil {
		return 0, Message{}, err
	}
	req.Header.Set("Authorization", "Bearer "+c.address.Token)
	req.Header.Set("User-Agent", "orderd")
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Accept-Encoding", "gzip")
	if out.Gzipped {
		req.Header.Set("Content-Encoding", "gzip")
	}

	res, err := c.transport.RoundTrip(req) // without an http.Client, so no redirect is followed
	if err != nil {
		return 0, Message{}, c.linkError(ctx, err)
	}
	defer res.Body.Close()
	if res.StatusCode == http.StatusSwitchingProtocols {
		return res.StatusCode, Message{}, nil // no context would end a read of its body
	}
	timer.Reset(downloadTimeout)
	body, err := io.ReadAll(io.LimitReader(res.Body, maxAnswerBytes+1))
	if err != nil {
		return 0, Message{}, c.linkError(ctx, err)
	}
	return res.StatusCode, Message{Body: body, Gzipped: res.Header.Get("Content-Encoding") == "gzip"}, nil
}

// linkError words a failure of the link. It leaves out the local port, so that an outage
// has one text, which is written to the disk once.
func (c *client) linkError(ctx context.Context, err error) error {
	if errors.Is(context.Cause(ctx), errTimeout) {
		return errTimeout
	}
	text := err.Error()
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Source != nil {
		text = op.Op + ": " + op.Err.Error()
	}
	if dns, ok := errors.AsType[*net.DNSError](err); ok {
		text = "cannot look up " + dns.Name
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		text += " (to trust a private authority, give --ca)"
	}
	if bad, ok := errors.AsType[x509.CertificateInvalidError](err); ok && bad.Reason == x509.Expired {
		text = "the office's certificate has expired or is not yet valid (is this machine's clock right?)"
	}
	return errors.New(c.quote(text))
}

func (c *client) statusError(status int, in Message) error {
	text := strings.TrimSpace(fmt.Sprint(status, " ", http.StatusText(status)))
	var p problem.Problem
	if status/100 == 3 {
		text += " (redirects are not followed)"
	} else if json.Unmarshal(in.Body, &p) == nil && p.Detail != "" {
		text += ": " + c.quote(p.Detail)
	}
	return errors.New(text)
}

// quote makes foreign text fit for the log and for last_error.
func (c *client) quote(text string) string {
	return printable(strings.ReplaceAll(text, c.address.Token, "[hidden]"), maxDetailBytes)
}

// check makes sure that the answer is whole, before any of it is applied.
func (a *answer) check(r request) error {
	if a.Version != protocolVersion {
		return fmt.Errorf("it has version %d, and this orderd speaks %d", a.Version, protocolVersion)
	}
	if a.Office == "" || auth.CheckName(a.Box) != nil {
		return errors.New("it does not name the office and the box")
	}
	if a.Restored {
		return nil
	}
	if len(a.Results) != len(r.Objects) {
		return fmt.Errorf("it has %d results for %d objects", len(a.Results), len(r.Objects))
	}
	for i, res := range a.Results {
		if res.ID != r.Objects[i].ID {
			return errors.New("its results are for other objects")
		}
	}
	return nil
}
