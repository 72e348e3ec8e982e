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

// certificate is a TLS certificate that follows its files when they are renewed.
type certificate struct {
	certFile, keyFile string
	lastRead          string                          // the files' contents at the last load, good or bad
	current           atomic.Pointer[tls.Certificate] // from the last load that succeeded
}

// UseTLS makes the address serve HTTPS.
func (a *Address) UseTLS(certFile, keyFile string) error {
	a.certificate = &certificate{certFile: certFile, keyFile: keyFile}
	return a.certificate.load()
}

// renewalCheck is how often the TLS files are read.
const renewalCheck = 20 * time.Second

// ReloadOn reloads the TLS files when they change, and at each signal, until ctx
// ends. Open connections are not affected.
func (a Address) ReloadOn(ctx context.Context, signals <-chan os.Signal, log zerolog.Logger) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
			a.reload(log)
		case <-time.After(renewalCheck):
			if a.certificate != nil && a.certificate.changed() {
				a.reload(log)
			}
		}
	}
}

func (a Address) reload(log zerolog.Logger) {
	if a.certificate == nil {
		log.Info().Msg("nothing to reload, since there are no TLS files")
		return
	}
	if err := a.certificate.load(); err != nil {
		log.Error().Err(err).Msg("the TLS files were not reloaded; the old certificate stays in use")
		return
	}
	log.Info().Msg("reloaded the TLS files")
}

// changed compares contents, since a renewal may keep a file's size and date.
func (c *certificate) changed() bool { return c.read() != c.lastRead }

func (c *certificate) read() string {
	cert, _ := os.ReadFile(c.certFile) // load reports what cannot be read
	key, _ := os.ReadFile(c.keyFile)
	return string(cert) + string(key)
}

func (c *certificate) load() error {
	c.lastRead = c.read()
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
		NextProtos:     []string{"http/1.1"}, // no HTTP/2, so that limiting connections limits requests too
		MinVersion:     tls.VersionTLS12,
	}
}
