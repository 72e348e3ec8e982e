package web

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"orderd/internal/host"
)

const (
	healthTimeout  = 10 * time.Second
	maxHealthBytes = 4096
)

// AskHealth calls /healthz on the orderd that listens on a. It returns nil if that
// server is healthy.
func (a Address) AskHealth(ctx context.Context, m host.Machine) error {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()

	// TLS is tried first. A plain server drops a handshake silently, whereas a TLS
	// server would log every plain request as a failed handshake.
	res, err := a.getHealth(ctx, m, "https")
	if _, plain := errors.AsType[tls.RecordHeaderError](err); plain {
		res, err = a.getHealth(ctx, m, "http")
	}
	if err != nil {
		return err
	}
	defer res.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(res.Body, maxHealthBytes)) // a body that is cut off fails below, as bad JSON

	var health struct{ Status string }
	err = json.Unmarshal(body, &health)
	if err == nil && res.StatusCode == http.StatusOK && health.Status == "ok" {
		return nil
	}
	var refusal struct{ Detail string }
	err = json.Unmarshal(body, &refusal)
	if err != nil || refusal.Detail == "" {
		return fmt.Errorf("%d, which is not orderd's answer", res.StatusCode)
	}
	return fmt.Errorf("%d %q", res.StatusCode, refusal.Detail)
}

func (a Address) getHealth(ctx context.Context, m host.Machine, scheme string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, scheme+"://localhost/healthz", nil)
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return m.Dial(ctx, a.network, a.address)
		},
		TLSClientConfig:   &tls.Config{InsecureSkipVerify: true}, // the certificate is for the name that clients use
		DisableKeepAlives: true,
	}
	return transport.RoundTrip(req)
}
