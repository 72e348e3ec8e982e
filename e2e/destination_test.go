//go:build unix

package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

func TestAHeldEventIsListedAndCanBeSkipped(t *testing.T) {
	t.Parallel()
	d, o := deploySQLite(t), newOffice(t)
	o.answer = func(e pushed) int {
		if e.Data.Metadata.Key == "bad" && e.Type == "order.created" {
			return 422
		}
		return 200
	}
	s := d.serve()
	bad := d.send(s.client, "bad").Want(201)
	s.operator.Put("/admin"+bad.Location()+"/status", `{"status":"accepted"}`).Want(200)
	for i := range 20 {
		d.send(s.client, fmt.Sprint(i)).Want(201)
	}
	o.subscribe(d, "hq", o.url)

	hq := s.awaitDestinations("one is held", func(all []standing) bool { return all[0].Waiting == 2 && len(all[0].Held) == 1 })[0]
	first := apitest.All[pushed](s.operator, "/admin/events", "")[0]
	if hq.Name != "hq" || hq.URL != o.url+"/hq" || hq.Held[0].ID != first.ID || hq.OldestWaitingAt != bad.Field("created_at") {
		t.Errorf("got %+v", hq)
	}
	want := `(?m)^hq +2 +\w+ +1 +http\S+\n\nhq: last error: .+\nhq: held ` + first.ID + ` \d+ .+: not for us$`
	if list := d.destination("list"); !regexp.MustCompile(want).MatchString(list) {
		t.Errorf("got %s", list)
	}
	s.awaitMetric(`orderd_destination_waiting_events{destination="hq"} 2`)
	s.awaitMetric(`orderd_destination_held_events{destination="hq"} 1`)
	s.awaitMetric(`orderd_destination_deliveries_total{destination="hq"} 20`)
	if zero := regexp.MustCompile(`orderd_destination_\S+ 0\n`).FindString(s.operator.Get("/metrics").Body); zero != "" {
		t.Errorf("got %s", zero)
	}

	d.destination("skip", "hq", first.ID)
	s.awaitDestinations("nothing waits", func(all []standing) bool { return all[0].Waiting == 0 && all[0].LastError == "" })
	o.with(func() {
		if got := fmt.Sprint(o.acted[bad.Field("id")], len(o.bodies), o.repeats); got != "[order.accepted] 21 0" {
			t.Errorf("got %s", got)
		}
	})
	d.destination("remove", "hq")
	if got := s.operator.Get("/admin/destinations").Want(200).Body; got != `{"data":[]}`+"\n" {
		t.Errorf("got %s", got)
	}
	s.client.Get("/admin/destinations").Want(403)
}

func TestADeadOrSlowDestinationHoldsNoOther(t *testing.T) {
	t.Parallel()
	d, o := deploySQLite(t), newOffice(t)
	var hanging, ended atomic.Int64
	o.subscribe(d, "a-live-one", o.url)
	d.destination("add", "dead", apitest.Listen(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	d.destination("add", "slow", apitest.Listen(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		hanging.Add(1)
		<-r.Context().Done()
		ended.Add(1)
	}))
	s := d.serve()
	stop := d.load(s)
	apitest.Eventually(t, "the slow one hangs", func() bool { return hanging.Load() > 0 })
	d.awaitAcks(200)
	stop()
	o.audit(s)
	all := s.awaitDestinations("the dead one has failed", func(all []standing) bool { return all[1].LastError != "" })
	for _, other := range all[1:] {
		if other.Waiting != len(d.sent) || len(other.Held) > 0 {
			t.Errorf("of %d events: %+v", len(d.sent), other)
		}
	}
	d.destination("remove", "slow")
	apitest.Eventually(t, "its requests are cut off", func() bool { return ended.Load() == hanging.Load() })
}

func TestDestinationCommandsRefuseBadInputAndQuoteNoSecret(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	address := strings.Replace(apitest.Listen(t, http.NotFound), "://", "://box:hunter2@", 1) + "/?key=hunter2"
	secret := d.destination("add", "hq", address, "--header", "X-Token: hunter2, too")
	if !regexp.MustCompile(`^whsec_[A-Za-z0-9+/]{43}=$`).MatchString(secret) {
		t.Errorf("got %q", secret)
	}
	for line, want := range map[string]string{
		"add hq " + address:                           "1 already",
		"add " + address + " hq":                      "2 a name is",
		"add new ftp" + address:                       "2 must start with https://",
		"add new " + address + " --header hunter2":    "2 'Name: value'",
		"add new " + address + " --header X: hunter2": "2 takes one NAME and one URL",
		"add new " + address + " --from yesterday":    "2 give start, now or",
		"add new " + address + " --from 5-5":          "1 names no event",
		"set hq --header Webhook-Signature:hunter2":   "2 orderd decides",
		"set hq":                       "2 say what to change",
		"set hq --timeout 11m":         "2 from 1ms to 10m",
		"set hq --timeout " + address:  "2 give a number and a unit",
		"set hq --timeout 0":           "2 from 1ms to 10m",
		"set hq --max-in-flight 0":     "2 from 1 to 32",
		"set hq --max-in-flight 33":    "2 from 1 to 32",
		"set hq --header @missing.txt": "2 missing.txt: no such file",
		"set hq --ca missing.pem":      "1 missing.pem: no such file",
		"set hq --cert " + d.db:        "1 both --cert and --key",
		"pause other":                  "1 no destination other",
		"set hq --url=":                "2 must start with",
		"set hq --from=":               "2 give start, now or",
		"set hq --new-secret --url=" + address + " --from 5-5": "1 names no event",
		"set other --new-secret":                               "1 no destination other",
		"skip hq hunter2":                                      "1 no held event",
		"remove other":                                         "1 no destination other",
		"remove " + address:                                    "1 a name is",
		"list":                                                 "0 ://box:xxxxx@",
	} {
		cmd := orderd(t, append([]string{"destination", "--db", d.db}, strings.Fields(line)...)...)
		cmd.Env = append(os.Environ(), "ORDERD_URL="+address, "ORDERD_FROM=now") // which are not for these commands
		out, _ := cmd.CombinedOutput()
		if fmt.Sprint(cmd.ProcessState.ExitCode()) != want[:1] || !strings.Contains(string(out), want[2:]) ||
			strings.Contains(string(out), "hunter2") || strings.Contains(string(out), "whsec_") {
			t.Errorf("%s: got %v, %s", line, cmd.ProcessState, out)
		}
	}
	var stored string
	must(t, d.sqlite().QueryRow(`SELECT group_concat(revision || (target ->> 'secret') || (target ->> 'headers')) FROM destinations`).Scan(&stored))
	if stored != "0"+secret+"X-Token: hunter2, too\n" {
		t.Errorf("got %q", stored)
	}
}

func TestDeliveriesUseTheProxyAndTheSystemsCertificates(t *testing.T) {
	t.Parallel()
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{DNSNames: []string{"localhost"}, NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	trusted := filepath.Join(t.TempDir(), "trusted.pem")
	must(t, os.WriteFile(trusted, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600))

	d, o := deploySQLite(t), newOffice(t)
	secure := httptest.NewUnstartedServer(o)
	secure.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}}}
	secure.EnableHTTP2, secure.Config.ErrorLog = true, log.New(io.Discard, "", 0)
	secure.StartTLS()
	t.Cleanup(secure.Close)
	var tunnels atomic.Int64
	proxy := apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) {
		far, err := net.Dial("tcp", secure.Listener.Addr().String())
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		defer far.Close()
		near, _, _ := http.NewResponseController(w).Hijack()
		defer near.Close()
		tunnels.Add(1)
		fmt.Fprint(near, "HTTP/1.1 200 OK\r\n\r\n")
		go func() { _, _ = io.Copy(near, far) }()
		_, _ = io.Copy(far, near)
	})
	// Go goes to "localhost" without a proxy, but only if it is spelled so.
	o.subscribe(d, "hq", strings.Replace(secure.URL, "127.0.0.1", "LOCALHOST", 1))
	serve := func(variables ...string) *server { return d.serveBehind(proxy, variables...) }

	s := serve()
	d.send(s.client, "k").Want(201)
	s.awaitDestinations("the certificate is refused", func(all []standing) bool { return strings.Contains(all[0].LastError, "x509") })
	s.stop()
	if runtime.GOOS == "darwin" {
		t.Skip("macOS does not read SSL_CERT_FILE")
	}
	s = serve("SSL_CERT_FILE=" + trusted + ".typo")
	s.awaitDestinations("the missing file is named", func(all []standing) bool { return strings.Contains(all[0].LastError, "SSL_CERT_FILE") })
	s.stop()
	tunnels.Store(0)
	if o.audit(serve("SSL_CERT_FILE=" + trusted)); tunnels.Load() == 0 {
		t.Error("the proxy was not used")
	}
}

func TestTheFleetsReceiverActsOnceOnGenuineEvents(t *testing.T) {
	t.Parallel()
	receiver := example(t, "receiver.py", "python3")("", "")
	d := deploySQLite(t)
	// The secret must exist before the receiver starts, and the receiver before its address.
	secrets, _ := json.Marshal(map[string]string{"/shop": d.destination("add", "hq", apitest.Listen(t, http.NotFound))})
	must(t, os.WriteFile(filepath.Join(receiver.Dir, "secrets.json"), secrets, 0o600))
	receiver.Env = append(receiver.Env, "PORT=0")
	receiver.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	out, err := receiver.StdoutPipe()
	must(t, err)
	must(t, receiver.Start())
	t.Cleanup(func() { _, _ = syscall.Kill(-receiver.Process.Pid, syscall.SIGKILL), receiver.Wait() })
	var port int
	_, err = fmt.Fscanf(out, "listening on %d", &port)
	must(t, err)
	address := fmt.Sprintf("http://127.0.0.1:%d/shop", port)
	d.destination("set", "hq", "--url", address, "--expect", "accepted {id}", "--new-secret") // it has only the older of the two

	s := d.serve()
	for i := range 9 {
		d.send(s.client, fmt.Sprint(i)).Want(201)
	}
	s.client.Post("/orders", "long", strings.Replace(apitest.Order, "}", `,"metadata":{"n":`+strings.Repeat("7", 5000)+"}}", 1)).Want(201)
	s.awaitMetric(`orderd_destination_deliveries_total{destination="hq"} 10`)
	d.destination("set", "hq", "--from", "start")
	d.destination("add", "impostor", address)
	s.awaitMetric(`orderd_destination_deliveries_total{destination="hq"} 20`)
	s.awaitDestinations("the wrong secret is refused", func(all []standing) bool {
		return all[1].Waiting == 10 && strings.HasPrefix(all[1].LastError, "401")
	})
	var rows, orders int
	file := (&deployment{t: t, db: filepath.Join(receiver.Dir, "hq.db")}).sqlite()
	if must(t, file.QueryRow(`SELECT count(*), count(DISTINCT order_id) FROM work`).Scan(&rows, &orders)); rows != 10 || orders != 10 {
		t.Errorf("%d rows for %d orders", rows, orders)
	}
}
