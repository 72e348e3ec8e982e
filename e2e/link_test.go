//go:build unix

package e2e

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

// serveBehind starts a server that reaches https URLs through a proxy.
func (d *deployment) serveBehind(proxy string, variables ...string) *server {
	cmd := d.serveCommand()
	cmd.Env = append(append(os.Environ(), "HTTPS_PROXY="+proxy, "NO_PROXY=", "no_proxy="), variables...)
	return d.serveBy(cmd)
}

// acceptWith returns the address of a socket whose connections go to handle.
func acceptWith(t *testing.T, handle func(net.Conn)) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go func() { defer c.Close(); handle(c) }()
		}
	}()
	return l.Addr().String()
}

func TestAProxyThatRefusesWithoutAWordLosesNothing(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	proxy := acceptWith(t, func(c net.Conn) {
		_, _ = http.ReadRequest(bufio.NewReader(c))
		fmt.Fprint(c, "HTTP/1.1 502 \r\n\r\n")
	})
	d.destination("add", "hq", "https://"+strings.Replace(proxy, "127.0.0.1", "LOCALHOST", 1))
	s := d.serveBehind("http://" + proxy)
	d.send(s.client, "k").Want(201)
	hq := s.awaitDestinations("it has failed", func(all []standing) bool { return all[0].LastError != "" })[0]
	if hq.Waiting != 1 || !strings.Contains(hq.LastError, "the proxy answered 502") {
		t.Errorf("got %+v", hq)
	}
}

func TestAPortalTakesNothingFromADestinationThatExpectsAnAnswer(t *testing.T) {
	t.Parallel()
	d, o := deploySQLite(t), newOffice(t)
	var signedIn atomic.Bool
	portal := apitest.Listen(t, func(w http.ResponseWriter, r *http.Request) {
		if signedIn.Load() {
			o.ServeHTTP(w, r)
		} else {
			fmt.Fprint(w, "<!DOCTYPE html>\n<html><body>Sign in</body></html>")
		}
	})
	o.subscribe(d, "careful", portal)
	d.destination("set", "careful", "--expect", "got {id}")
	d.destination("add", "trusting", portal)
	s := d.serve()
	d.send(s.client, "k").Want(201)
	all := s.awaitDestinations("both have tried", func(all []standing) bool { return all[0].LastError != "" && all[1].Waiting == 0 })
	if all[0].Waiting != 1 || all[0].Warning != "" || !strings.Contains(all[1].Warning, "--expect") ||
		!strings.Contains(d.destination("list"), "trusting: warning: "+all[1].Warning) {
		t.Errorf("got %+v", all)
	}
	signedIn.Store(true)
	o.audit(s)
}

// The link carries the backlog in about 5 s. Were 32 requests to share it, none
// would be answered within the timeout.
func TestABacklogPassesAThinLinkWithFewRepeats(t *testing.T) {
	t.Parallel()
	const orders, bytesPerSecond = 60, 12_000
	d, o := deploySQLite(t), newOffice(t)
	var wire sync.Mutex
	link := acceptWith(t, func(near net.Conn) {
		far, err := net.Dial("tcp", strings.TrimPrefix(o.url, "http://"))
		if err != nil {
			return
		}
		defer far.Close()
		go func() { _, _ = io.Copy(near, far) }()
		for packet := make([]byte, 250); err == nil; {
			var n int
			n, err = near.Read(packet)
			wire.Lock()
			time.Sleep(time.Duration(n) * time.Second / bytesPerSecond)
			wire.Unlock()
			_, _ = far.Write(packet[:n])
		}
	})
	s := d.serve()
	for i := range orders {
		d.send(s.client, fmt.Sprint(i)).Want(201)
	}
	secret := d.destination("add", "hq", "http://"+link+"/hq", "--timeout", "2s")
	o.with(func() { o.secrets["/hq"] = secret })
	o.audit(s)
	var failures int
	_, count, _ := strings.Cut(s.operator.Get("/metrics").Body, `orderd_destination_failures_total{destination="hq"} `)
	if _, err := fmt.Sscan(count, &failures); err != nil || failures > orders/4 {
		t.Errorf("%d requests have failed: %v", failures, err)
	}
}

// Go's client logs such bytes by itself, and they may quote a secret.
func TestStrayBytesFromAReceiverStayOutOfTheLog(t *testing.T) {
	t.Parallel()
	d, dropped := deploySQLite(t), make(chan struct{}, 1)
	d.destination("add", "hq", "--header", "X-Token: hunter2", "http://"+acceptWith(t, func(c net.Conn) {
		if r, err := http.ReadRequest(bufio.NewReader(c)); err == nil {
			fmt.Fprint(c, "HTTP/1.1 204 No Content\r\n\r\n", r.Header.Get("X-Token"))
			_, _ = io.Copy(io.Discard, c)
			dropped <- struct{}{}
		}
	}))
	s := d.servePiped()
	d.send(s.client, "k").Want(201)
	<-dropped
	for s.signal(syscall.SIGTERM); s.log.Scan(); {
		if line := s.log.Text(); strings.Contains(line, "hunter2") || !json.Valid([]byte(line)) {
			t.Errorf("the log has %s", line)
		}
	}
}

// Some servers ask for the certificate only once they have seen the path. Go's cannot.
func TestAClientCertificateIsShownWhenAskedForLate(t *testing.T) {
	t.Parallel()
	apitest.NeedProgram(t, "node")
	lender := httptest.NewTLSServer(nil) // of a certificate for 127.0.0.1
	lender.Close()
	both := apitest.PEMFile(t, lender)
	receiver := start(t, exec.Command("node", "-e", `
		const pem = require("fs").readFileSync(process.argv[1]);
		const server = require("https").createServer({ cert: pem, key: pem, maxVersion: "TLSv1.2" }, (req, res) =>
			req.resume().on("end", () => req.socket.renegotiate({ requestCert: true, rejectUnauthorized: false }, () =>
				res.writeHead(req.socket.getPeerCertificate().raw ? 200 : 403).end())));
		server.listen(0, "127.0.0.1", () => console.error(JSON.stringify({ message: "listening", addr: "127.0.0.1:" + server.address().port })));
	`, both))

	d := deploySQLite(t)
	d.destination("add", "hq", "https://"+receiver.addr, "--ca", both, "--cert", both, "--key", both)
	s := d.serve()
	d.send(s.client, "k").Want(201)
	if hq := s.awaitDestinations("it has tried", func(all []standing) bool { return all[0].Waiting == 0 || all[0].LastError != "" })[0]; hq.Waiting > 0 {
		t.Errorf("got %+v", hq)
	}
}

func TestAClientCertificateIsShownAndRenewed(t *testing.T) {
	t.Parallel()
	d, o, dir := deploySQLite(t), newOffice(t), t.TempDir()
	write := func(name, kind string, der []byte) string {
		must(t, os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return name
	}
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	issue := func(name string) *x509.Certificate {
		template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(time.Hour)}
		der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
		must(t, err)
		certificate, err := x509.ParseCertificate(der)
		must(t, err)
		return certificate
	}
	old, renewed := issue("old"), issue("renewed")
	secure := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if got := r.Header.Get("X-Token") + r.Header.Get("X-Shop"); got != "hunter217" {
			t.Errorf("the headers are %q", got)
		}
		o.ServeHTTP(w, r)
	}))
	secure.TLS = &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool()}
	secure.TLS.ClientCAs.AddCert(renewed)
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	t.Cleanup(secure.Close)

	o.subscribe(d, "hq", secure.URL)
	must(t, os.WriteFile(filepath.Join(dir, "headers"), []byte("\ufeffX-Token: hunter2\r\n\r\nX-Shop: 17"), 0o600))
	set := orderd(t, "destination", "set", "hq", "--db", d.db, "--header", "@headers", "--ca", write("ca.pem", "CERTIFICATE", secure.Certificate().Raw),
		"--cert", write("box.pem", "CERTIFICATE", old.Raw), "--key", write("box.key", "PRIVATE KEY", key))
	set.Dir = dir // which is not the server's
	output(t, set)
	s := d.serve()
	d.send(s.client, "k").Want(201)
	s.awaitDestinations("the old one is refused", func(all []standing) bool { return all[0].LastError != "" })
	must(t, os.Remove(filepath.Join(dir, "box.pem")))
	s.awaitDestinations("the missing file is named", func(all []standing) bool { return strings.Contains(all[0].LastError, "box.pem") })
	write("box.pem", "CERTIFICATE", renewed.Raw)
	o.audit(s)
}

func TestAPauseLastsAcrossARestart(t *testing.T) {
	t.Parallel()
	d, o, witness := deploySQLite(t), newOffice(t), newOffice(t)
	o.subscribe(d, "hq", o.url)
	witness.subscribe(d, "witness", witness.url)
	d.destination("pause", "hq") // while no server runs
	for i := range 2 {
		s := d.serve()
		d.send(s.client, fmt.Sprint(i)).Want(201)
		hq := s.awaitDestinations("the other has it", func(all []standing) bool { return all[1].Waiting == 0 })[0]
		if events, _ := o.counts(); events != 0 || !hq.Paused || hq.Waiting != i+1 || !strings.Contains(d.destination("list"), "hq: paused") {
			t.Fatalf("%d were sent, and the list has %+v", events, hq)
		}
		s.kill()
	}
	s := d.serve()
	d.destination("resume", "hq")
	o.audit(s)
}
