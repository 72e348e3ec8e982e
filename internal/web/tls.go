package web

import (
	"context"
	"crypto/tls"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
)

// certificate is a pair of files, and the last good pair that they held.
type certificate struct {
	certFile, keyFile string
	tried             string // what they held at the last load
	current           atomic.Pointer[tls.Certificate]
}

// UseTLS makes the address serve HTTPS.
func (a *Address) UseTLS(certFile, keyFile string) error {
	a.certificate = &certificate{certFile: certFile, keyFile: keyFile}
	return a.certificate.load()
}

// renewalCheck is how often the TLS files are read.
const renewalCheck = 20 * time.Second

// ReloadOn takes up the TLS files when they change, and at each signal, until ctx
// ends. Open connections go on as they are.
func (a Address) ReloadOn(ctx context.Context, signals <-chan os.Signal, log zerolog.Logger) {
	for c := a.certificate; ; {
		select {
		case <-ctx.Done():
			return
		case <-signals:
		case <-time.After(renewalCheck):
			if c == nil || c.read() == c.tried {
				continue
			}
		}
		if c == nil {
			log.Info().Msg("nothing to reload, since there are no TLS files")
		} else if err := c.load(); err != nil {
			log.Error().Err(err).Msg("the TLS files were not reloaded; the old certificate stays in use")
		} else {
			log.Info().Msg("reloaded the TLS files")
		}
	}
}

// read goes by content, since a renewal may keep a file's size and date.
func (c *certificate) read() string {
	cert, _ := os.ReadFile(c.certFile) // load reports what cannot be read
	key, _ := os.ReadFile(c.keyFile)
	return string(cert) + string(key)
}

func (c *certificate) load() error {
	c.tried = c.read()
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return fmt.Errorf("%w; --tls-cert and --tls-key must name a certificate and its key, in PEM", err)
	}
	c.current.Store(&pair)
	return nil
}

func (c *certificate) config() *tls.Config {
	return &tls.Config{
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return c.current.Load(), nil },
		NextProtos:     []string{"http/1.1"}, // only, so that the limit on connections is one on requests too
		MinVersion:     tls.VersionTLS12,
	}
}
