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

const healthPatience = 10 * time.Second

// AskHealth is nil if the orderd that listens on a says that it is well.
func (a Address) AskHealth(ctx context.Context, m host.Machine) error {
	ctx, cancel := context.WithTimeout(ctx, healthPatience)
	defer cancel()
	transport := &http.Transport{
		DialContext:       func(ctx context.Context, _, _ string) (net.Conn, error) { return m.Dial(ctx, a.network, a.address) },
		TLSClientConfig:   &tls.Config{InsecureSkipVerify: true}, // the certificate is for the name that clients use
		DisableKeepAlives: true,
	}
	get := func(scheme string) (*http.Response, error) {
		req, _ := http.NewRequestWithContext(ctx, http.MethodGet, scheme+"://localhost/healthz", nil) // a constant
		return transport.RoundTrip(req)
	}
	// TLS first, since a server logs a failed handshake, but not a line that it cannot read.
	res, err := get("https")
	if _, plain := errors.AsType[tls.RecordHeaderError](err); plain {
		res, err = get("http")
	}
	if err != nil {
		return err
	}
	defer res.Body.Close()
	var ok struct{ Status string }
	var refusal struct{ Detail string }
	body, _ := io.ReadAll(io.LimitReader(res.Body, 4096)) // what is cut off is not JSON
	if res.StatusCode == http.StatusOK && json.Unmarshal(body, &ok) == nil && ok.Status == "ok" {
		return nil
	}
	if json.Unmarshal(body, &refusal) != nil || refusal.Detail == "" {
		return fmt.Errorf("%d, which is not orderd's answer", res.StatusCode)
	}
	return fmt.Errorf("%d %q", res.StatusCode, refusal.Detail)
}
