//go:build unix

// Package browser tests the page in Chromium, against the built binary.
package browser

import (
	"bufio"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"orderd/internal/testutil/apitest"
)

var build func() (string, error)

func TestMain(m *testing.M) {
	var remove func()
	build, remove = apitest.Binary("../..")
	defer remove()
	defer func() { closeChromium() }()
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Fatalf("%s: got %v, want %v", what, got, wanted)
	}
}

func orderd(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	binary, err := build()
	must(t, err)
	return exec.Command(binary, args...)
}

// server is a running orderd, with two clients and an operator.
type server struct {
	t               *testing.T
	url, db         string
	link            string // a demo's
	alice, bob, ops apitest.Caller
	kill            func()
}

func (s *server) callAs(alice, bob, ops string) {
	as := func(token string) apitest.Caller {
		return apitest.Caller{T: s.t, HTTP: apitest.NewHTTP(s.t, nil), URL: s.url, Token: token}
	}
	s.alice, s.bob, s.ops = as(alice), as(bob), as(ops)
}

// demo runs `orderd demo`.
func demo(t *testing.T) *server {
	cmd := orderd(t, "demo")
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Process.Signal(syscall.SIGTERM); _ = cmd.Wait() })
	line, err := bufio.NewReader(out).ReadString('\n')
	must(t, err)
	s := &server{t: t, link: strings.TrimSpace(line)}
	base, fragment, _ := strings.Cut(s.link, "/#")
	tokens, err := url.ParseQuery(fragment)
	must(t, err)
	s.url = base
	s.callAs(tokens.Get("client"), tokens.Get("other"), tokens.Get("operator"))
	return s
}

// serve runs a server that is not a demo.
func serve(t *testing.T, flags ...string) *server {
	s := &server{t: t, db: filepath.Join(t.TempDir(), "orderd.db")}
	alice, bob, ops := s.command("token", "add", "alice"), s.command("token", "add", "bob"), s.command("token", "add", "--operator", "ops")
	s.start("127.0.0.1:0", flags...)
	s.callAs(alice, bob, ops)
	return s
}

// command runs orderd on the server's database.
func (s *server) command(args ...string) string {
	s.t.Helper()
	out, err := orderd(s.t, append(args, "--db", s.db)...).Output()
	must(s.t, err)
	return strings.TrimSpace(string(out))
}

func (s *server) start(addr string, flags ...string) {
	cmd := orderd(s.t, append([]string{"serve", "--db", s.db, "--addr", addr}, flags...)...)
	log, err := cmd.StderrPipe()
	must(s.t, err)
	must(s.t, cmd.Start())
	s.kill = sync.OnceFunc(func() { _ = cmd.Process.Kill(); _ = cmd.Wait() })
	s.t.Cleanup(s.kill)
	var before string
	for lines := bufio.NewScanner(log); lines.Scan(); before += lines.Text() + "\n" {
		var line struct{ Addr string }
		if strings.Contains(lines.Text(), `"listening"`) && json.Unmarshal(lines.Bytes(), &line) == nil {
			s.url = "http://" + line.Addr
			go func() { _, _ = io.Copy(io.Discard, log) }()
			return
		}
	}
	s.t.Fatalf("the server did not start: %s", before)
}

func (s *server) restart() { s.start(strings.TrimPrefix(s.url, "http://")) }

// proxy serves the server under a prefix. If lose says so, it drops the
// connection once the server has answered.
func (s *server) proxy(lose func(*http.Request) bool) string {
	target, err := url.Parse(s.url)
	must(s.t, err)
	front := httptest.NewServer(http.StripPrefix("/desk", &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(target) },
		ModifyResponse: func(r *http.Response) error {
			if lose(r.Request) {
				return io.ErrUnexpectedEOF
			}
			return nil
		},
		ErrorHandler: func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) },
	}))
	s.t.Cleanup(func() { closeNow(front) })
	return front.URL + "/desk"
}

// closeNow does not wait for the page's long poll, or let the page begin another.
func closeNow(front *httptest.Server) {
	_ = front.Listener.Close()
	front.CloseClientConnections()
	front.Close()
}

func orders(c apitest.Caller) []apitest.Object { return apitest.All[apitest.Object](c, "/orders", "") }

// place makes an order, and returns its id.
func place(c apitest.Caller, key, body string) string {
	c.T.Helper()
	return c.Post("/orders", key, body).WantFirst(201).Field("id")
}

const (
	markup = `<img src=x onerror="document.title='run'"><b>it's</b> & $HOME`

	// JSON.parse would round the numbers, and put "1" first.
	metadata     = `{"note":"<script>document.title='run'</script><img src=x>","big":9007199254740993,"price":1.10,"1":{"metadata":[]}}`
	awkwardOrder = `{"instrument":"US0378331005","side":"sell","amount":999999999999999.99,"currency":"EUR","metadata":` + metadata + `}`
)
