//go:build unix

package e2e

import (
	"bufio"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"math/big"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

// piped is a server whose log is read only when the test reads it.
type piped struct {
	*server
	pipe *os.File
	log  *bufio.Scanner
}

func startPiped(t *testing.T, cmd *exec.Cmd) piped {
	r, w := newPipe(t)
	must(t, r.SetReadDeadline(time.Now().Add(2*time.Minute)))
	cmd.Stderr, cmd.SysProcAttr = w, &syscall.SysProcAttr{Setpgid: true}
	must(t, cmd.Start())
	w.Close()
	s := piped{&server{t: t, cmd: cmd, wait: sync.OnceValue(cmd.Wait)}, r, bufio.NewScanner(r)}
	t.Cleanup(s.kill)
	var line struct{ Addr string }
	must(t, json.Unmarshal([]byte(s.awaitLine(`"listening"`)), &line))
	s.addr = line.Addr
	return s
}

func (d *deployment) servePiped(flags ...string) piped {
	s := startPiped(d.t, d.serveCommand(flags...))
	s.client, s.operator = s.caller(d.clientToken), s.caller(d.operatorToken)
	return s
}

func (s piped) caller(token string) apitest.Caller {
	return apitest.Caller{T: s.t, HTTP: apitest.NewHTTP(s.t, nil), URL: "http://" + s.addr, Token: token}
}

func (s piped) awaitLine(text string) string {
	s.t.Helper()
	for s.log.Scan() {
		if strings.Contains(s.log.Text(), text) {
			return s.log.Text()
		}
	}
	s.t.Fatalf("the log ended without %s: %v", text, s.log.Err())
	return ""
}

func newPipe(t *testing.T) (r, w *os.File) {
	r, w, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { r.Close(); w.Close() })
	return r, w
}

func closedPipe(t *testing.T) *os.File {
	r, w := newPipe(t)
	r.Close()
	return w
}

// fullPipe is one on which any write waits for ever.
func fullPipe(t *testing.T) *os.File {
	_, w := newPipe(t)
	for n := 0; n == 0; {
		must(t, w.SetWriteDeadline(time.Now().Add(10*time.Millisecond)))
		n, _ = w.Write(make([]byte, 4<<20))
	}
	return w
}

func (s *server) awaitDroppedLines() {
	s.t.Helper()
	dropped := regexp.MustCompile(`\norderd_log_dropped_lines_total [1-9]`)
	apitest.Eventually(s.t, "dropped lines are counted", func() bool { return dropped.MatchString(s.operator.Get("/metrics").Want(200).Body) })
}

func TestAClosedLogStopsNoOrder(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).servePiped()
	s.pipe.Close()
	s.awaitDroppedLines()
	s.client.Post("/orders", "k", apitest.Order).WantFirst(201)
	s.stop()
}

func TestAStalledLogStopsNeitherOrdersNorAStop(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).servePiped()
	for range 300 { // the method is logged, so this is 3 MB
		s.client.Do(strings.Repeat("X", 10_000), "/orders", "").Want(405)
	}
	s.awaitDroppedLines()
	s.client.Post("/orders", "k", apitest.Order).WantFirst(201)
	s.client.Get("/healthz").Want(200)
	s.stop()
}

func TestAFirstStartNeedsNoStdout(t *testing.T) {
	t.Parallel()
	for name, pipe := range map[string]func(*testing.T) *os.File{"closed": closedPipe, "stalled": fullPipe} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cmd := orderd(t, "--addr", "127.0.0.1:0")
			cmd.Dir, cmd.Stdout = t.TempDir(), pipe(t)
			s := startPiped(t, cmd)
			s.client = s.caller(strings.TrimSpace(readFile(t, filepath.Join(cmd.Dir, "orderd.token"))))
			s.operator = s.caller(output(t, orderd(t, "token", "add", "--operator", "ops", "--db", filepath.Join(cmd.Dir, "orderd.db"))))
			s.client.Post("/orders", "k", apitest.Order).WantFirst(201)
			s.awaitDroppedLines()
			s.stop()
		})
	}
}

func TestAFailedStartExitsWhateverItsLogDoes(t *testing.T) {
	t.Parallel()
	for _, log := range []*os.File{closedPipe(t), fullPipe(t)} {
		cmd := orderd(t, "--addr", "127.0.0.1:0", "--db", t.TempDir())
		cmd.Stderr = log
		if err := cmd.Run(); cmd.ProcessState.ExitCode() != 1 {
			t.Errorf("got %v, want status 1", err)
		}
	}
}

func TestSIGHUPWithoutTLSChangesNothing(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).servePiped()
	for i := range 3 {
		s.signal(syscall.SIGHUP)
		s.awaitLine("nothing to reload")
		s.client.Post("/orders", fmt.Sprint(i), apitest.Order).WantFirst(201)
	}
	s.stop()
}

func TestSIGHUPReloadsOnlyAGoodCertificate(t *testing.T) {
	t.Parallel()
	certFile, keyFile := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	trust := &tls.Config{RootCAs: x509.NewCertPool()}
	issue := func(serial int64, keyFile string) {
		public, private, err := ed25519.GenerateKey(nil)
		must(t, err)
		template := &x509.Certificate{SerialNumber: big.NewInt(serial), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
		cert, err := x509.CreateCertificate(nil, template, template, public, private)
		must(t, err)
		key, err := x509.MarshalPKCS8PrivateKey(private)
		must(t, err)
		must(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600))
		must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
		trust.RootCAs.AppendCertsFromPEM([]byte(readFile(t, certFile)))
	}
	issue(1, keyFile)
	d := deploySQLite(t)
	s := d.servePiped("--tls-cert", certFile, "--tls-key", keyFile)
	for i, step := range []struct {
		change func()
		logged string
		serial int64
	}{
		{func() { issue(2, keyFile) }, "reloaded the TLS files", 2},
		{func() { issue(3, keyFile+".other") }, "the old certificate stays", 2},
		{func() { must(t, os.Remove(certFile)) }, "the old certificate stays", 2},
		{func() { issue(4, keyFile) }, "reloaded the TLS files", 4},
	} {
		before, err := tls.Dial("tcp", s.addr, trust)
		must(t, err)
		step.change()
		s.signal(syscall.SIGHUP)
		s.awaitLine(step.logged)
		after, err := tls.Dial("tcp", s.addr, trust)
		must(t, err)
		if got := after.ConnectionState().PeerCertificates[0].SerialNumber.Int64(); got != step.serial {
			t.Errorf("step %d: certificate %d is served, want %d", i, got, step.serial)
		}
		fmt.Fprint(before, d.rawRequest(fmt.Sprint(i)))
		readAnswer(t, before).WantFirst(201)
		before.Close()
		after.Close()
	}
	s.stop()
}
