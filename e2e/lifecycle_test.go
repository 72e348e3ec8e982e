//go:build unix

package e2e

import (
	"context"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"orderd/internal/testutil/apitest"
)

func TestAStopFinishesWhatWasAccepted(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT} {
		d := deploySQLite(t)
		s := d.serve()
		reader := inBackground(func() apitest.Answer { return s.operator.Get("/admin/events?wait=30") })
		s.awaitMetric("orderd_waiting_feed_readers 1")
		conn := s.dial(d.rawHeader("k", fmt.Sprint("Expect: 100-continue\r\nContent-Length: ", len(bodyFor("k")))))
		readAnswer(t, conn).Want(100) // so it has been accepted

		s.signal(sig)
		(<-reader).Want(200)
		apitest.Eventually(t, "it stops accepting", func() bool { return s.client.Get("/healthz").Err != nil })
		_, err := io.WriteString(conn, bodyFor("k")) // which would time out, had the reader waited its 30 seconds
		must(t, err)
		d.record("k", readAnswer(t, conn)).WantFirst(201)
		must(t, s.wait())
		if left, _ := filepath.Glob(d.db + "-*"); len(left) > 0 {
			t.Errorf("no checkpoint: %v", left)
		}
		d.audit(d.serve())
	}
}

func TestAStopUnderLoad(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	stop := d.load(s)
	d.awaitAcks(200)
	s.stop()
	stop()
	var orders int64
	must(t, d.sqlite().QueryRow(`SELECT count(*) FROM orders`).Scan(&orders))
	if orders != d.acked.Load() {
		t.Errorf("%d orders were made but %d answered", orders, d.acked.Load())
	}
	d.audit(d.serve())
}

func TestTheFirstStartNeedsNothingAndKeepsFilesPrivate(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "it's a ?#% folder")
	must(t, os.Mkdir(dir, 0o700))
	must(t, os.WriteFile(filepath.Join(dir, "orderd.token"), []byte("another database's"), 0o600))
	file := filepath.Join(dir, "orderd.db")
	welcome, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
	must(t, err)
	defer welcome.Close()
	serve := func() *server {
		cmd := orderd(t, "--db", file, "--addr", "127.0.0.1:0")
		cmd.Stdout = welcome
		return start(t, cmd)
	}
	s := serve()
	shown := readFile(t, welcome.Name())
	t.Run("the command that it shows places an order", func(t *testing.T) {
		apitest.NeedProgram(t, "curl")
		_, arguments, _ := strings.Cut(shown, "curl")
		if got := output(t, shell(t, "", "curl"+arguments)); !strings.Contains(got, "201 Created") {
			t.Errorf("got %s", got)
		}
	})
	output(t, orderd(t, "backup", "--db", file, filepath.Join(dir, "backup.db")))
	entries, err := os.ReadDir(dir)
	must(t, err)
	for _, entry := range entries {
		if info, err := entry.Info(); err != nil || info.Mode() != 0o600 || len(entries) != 6 {
			t.Errorf("%s, one of %d: %v, %v", entry.Name(), len(entries), info.Mode(), err)
		}
	}

	token := readFile(t, filepath.Join(dir, "orderd.token"))
	s.stop()
	serve()
	if readFile(t, welcome.Name()) != shown || readFile(t, filepath.Join(dir, "orderd.token")) != token {
		t.Error("the second start was treated as a first")
	}
	if strings.Contains(shown, strings.TrimSpace(token)) || readFile(t, filepath.Join(dir, "orderd.token.old")) != "another database's" {
		t.Error("the new token was shown, or the old one lost")
	}
}

func TestTheSweepRuns(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).serve("--ttl", "1ms")
	for i := range 300 {
		s.client.Post("/orders", fmt.Sprint(i), apitest.Order).Want(201)
	}
	s.awaitMetric("orderd_swept_keys_total 300")
}

func TestAUnixSocketAlsoAfterACrash(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	binary, err := build()
	must(t, err)
	socket := filepath.Join(filepath.Dir(binary), "s") // a socket's path must be short
	serve := func() *server {
		s := d.serve("--addr", "unix:"+socket)
		s.client.URL, s.operator.URL = "http://localhost", "http://localhost"
		s.client.HTTP.Transport.(*http.Transport).DialContext = func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("unix", socket)
		}
		return s
	}
	s := serve()
	wantFailure(t, orderd(t, "--db", d.db, "--addr", "unix:"+socket), "in use")
	d.send(s.client, "k").WantFirst(201)
	output(t, orderd(t, "health", "--addr", "unix:"+socket))
	s.kill()
	wantFailure(t, orderd(t, "health", "--addr", "unix:"+socket), "refused")
	s = serve()
	d.audit(s)
	s.stop()
	if _, err := os.Lstat(socket); err == nil {
		t.Error("a clean stop left the socket")
	}
}

func TestTLS(t *testing.T) {
	t.Parallel()
	donor := httptest.NewTLSServer(nil) // of a certificate for loopback, and a client that trusts it
	defer donor.Close()
	cert := donor.TLS.Certificates[0]
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	must(t, err)
	certFile, keyFile := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	must(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Certificate[0]}), 0o600))
	must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))

	s := deploySQLite(t).serve("--tls-cert", certFile, "--tls-key", keyFile)
	s.client.Get("/healthz").Want(400)
	output(t, orderd(t, "health", "--addr", s.addr))
	s.client.URL, s.client.HTTP = "https://"+s.addr, donor.Client()
	s.client.Post("/orders", "k", apitest.Order).WantFirst(201)
}

func TestHealthAsksTheServerThatTheVariableNames(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	_, port, _ := net.SplitHostPort(d.serve().addr)
	health := func() *exec.Cmd {
		cmd := orderd(t, "health")
		cmd.Env = append(os.Environ(), "ORDERD_ADDR=:"+port) // as in the image
		return cmd
	}
	output(t, health())
	must(t, os.Remove(d.db+"-wal"))
	wantFailure(t, health(), "WAL")

	stranger := apitest.Listen(t, func(http.ResponseWriter, *http.Request) {})
	wantFailure(t, orderd(t, "health", "--addr", strings.TrimPrefix(stranger, "http://")), "not orderd's answer")
	wantFailure(t, orderd(t, "health", "--addr", "8080"), "HOST:PORT")
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

func shell(t *testing.T, dir, script string, env ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), "bash", "-e", "-c", script)
	cmd.Dir, cmd.Env = dir, append(append(os.Environ(), "no_proxy=*"), env...)
	return cmd
}
