package web

import (
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"math/big"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"
)

func TestRenewedTLSFilesAreUsedWithinAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		certFile, keyFile := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
		write := func(path, kind string, der []byte, err error) {
			if err = errors.Join(err, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)); err != nil {
				t.Fatal(err)
			}
		}
		issue := func(serial int64) (writeKey func()) {
			public, private, _ := ed25519.GenerateKey(nil)
			template := &x509.Certificate{SerialNumber: big.NewInt(serial)}
			der, err := x509.CreateCertificate(nil, template, template, public, private)
			write(certFile, "CERTIFICATE", der, err)
			return func() { der, err := x509.MarshalPKCS8PrivateKey(private); write(keyFile, "PRIVATE KEY", der, err) }
		}
		issue(1)()
		var a Address
		if err := a.UseTLS(certFile, keyFile); err != nil {
			t.Fatal(err)
		}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		go a.ReloadOn(ctx, nil, zerolog.Nop())
		wantAfterAMinute := func(serial int64) {
			time.Sleep(time.Minute)
			if got, _ := a.certificate.config().GetCertificate(nil); got.Leaf.SerialNumber.Int64() != serial {
				t.Errorf("certificate %d is served, want %d", got.Leaf.SerialNumber, serial)
			}
		}
		writeKey := issue(2)
		wantAfterAMinute(1) // half a renewal is no pair
		writeKey()
		wantAfterAMinute(2)
	})
}
