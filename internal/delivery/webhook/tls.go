package webhook

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"
)

// tlsFiles is a TLS configuration, and the content of the files that it was made from.
type tlsFiles struct {
	ca, cert, key string
	config        *tls.Config
}

// load reads a target's TLS files. Unless one has changed it keeps the configuration,
// and with that the sessions that can be resumed.
func (f *tlsFiles) load(t Target) error {
	ca, err := readOptional("--ca", t.CAFile)
	if err != nil {
		return err
	}
	cert, err := readOptional("--cert", t.CertFile)
	if err != nil {
		return err
	}
	key, err := readOptional("--key", t.KeyFile)
	if err != nil {
		return err
	}
	if f.config != nil && ca == f.ca && cert == f.cert && key == f.key {
		return nil
	}

	config := &tls.Config{ClientSessionCache: tls.NewLRUClientSessionCache(0)}
	if t.CAFile != "" {
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM([]byte(ca)) {
			return fmt.Errorf("--ca: %s has no certificate in PEM", t.CAFile)
		}
	}
	if t.CertFile != "" {
		pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
		if err != nil {
			return fmt.Errorf("--cert and --key: %s and %s must be a certificate and its key, in PEM: %w", t.CertFile, t.KeyFile, err)
		}
		config.Certificates = []tls.Certificate{pair}
		config.Renegotiation = tls.RenegotiateFreelyAsClient // by which some servers ask for the certificate
	}
	*f = tlsFiles{ca: ca, cert: cert, key: key, config: config}
	return nil
}

// readOptional returns the content of the file that a flag names, or "" if it names none.
func readOptional(flag, path string) (string, error) {
	if path == "" {
		return "", nil
	}
	content, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("%s: %w", flag, err)
	}
	return string(content), nil
}

// tlsHint names the likely cause of a certificate that is not accepted.
func tlsHint(err error) string {
	invalid, ok := errors.AsType[x509.CertificateInvalidError](err)
	if ok && invalid.Reason == x509.Expired {
		return " (is this machine's clock right?)"
	}
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); !ok {
		return ""
	}
	// Go reports nothing when one of these names a missing file.
	for _, variable := range []string{"SSL_CERT_FILE", "SSL_CERT_DIR"} {
		path := os.Getenv(variable)
		if path == "" || strings.Contains(path, ":") { // a colon makes it a list
			continue
		}
		if _, err := os.Stat(path); err != nil {
			return fmt.Sprintf(" (%s names %q, which is missing)", variable, path)
		}
	}
	return " (to trust a private authority, give --ca)"
}
