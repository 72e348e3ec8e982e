//go:build unix

// Package e2e tests the built binary.
package e2e

import (
	"bufio"
	"encoding/json"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

var build func() (string, error)

func TestMain(m *testing.M) {
	pgtest.Announce("orderd/e2e")
	apitest.OverlapWaits()
	var remove func()
	build, remove = apitest.Binary("..")
	defer remove()
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func orderd(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	apitest.SkipIfShort(t)
	binary, err := build()
	must(t, err)
	return exec.Command(binary, args...)
}

// output runs a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// wantFailure runs a command that must exit 1 and say why.
func wantFailure(t *testing.T, cmd *exec.Cmd, want string) {
	t.Helper()
	if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(out), want) {
		t.Fatalf("%v: got %v, %q; want status 1 and %q", cmd.Args, cmd.ProcessState, out, want)
	}
}

// deployment is a database with a client and an operator, and the record of
// what the client has sent to it.
type deployment struct {
	t                          *testing.T
	db                         string
	clientToken, operatorToken string
	ledger
}

func deploy(t *testing.T, db string) *deployment {
	return &deployment{
		t: t, db: db, ledger: ledger{sent: map[string]apitest.Answer{}},
		clientToken:   output(t, orderd(t, "token", "add", "--db", db, "alice")),
		operatorToken: output(t, orderd(t, "token", "add", "--db", db, "--operator", "ops")),
	}
}

func deploySQLite(t *testing.T) *deployment {
	return deploy(t, filepath.Join(t.TempDir(), "orderd.db"))
}

const maxLogBytes = 1 << 20

// server is a running process.
type server struct {
	t                *testing.T
	cmd              *exec.Cmd
	addr             string
	client, operator apitest.Caller
	wait             func() error
	log              strings.Builder // its first maxLogBytes; read it only once the process has ended
}

func (d *deployment) serve(flags ...string) *server { return d.serveBy(d.serveCommand(flags...)) }

func (d *deployment) serveCommand(flags ...string) *exec.Cmd {
	return orderd(d.t, append([]string{"--db", d.db, "--addr", "127.0.0.1:0"}, flags...)...)
}

func (d *deployment) serveBy(cmd *exec.Cmd) *server {
	s := start(d.t, cmd)
	s.client = apitest.Caller{T: d.t, HTTP: apitest.NewHTTP(d.t, nil), URL: "http://" + s.addr, Token: d.clientToken}
	s.operator = s.client
	s.operator.Token = d.operatorToken
	return s
}

// start returns once the server that cmd runs is listening.
func start(t *testing.T, cmd *exec.Cmd) *server {
	t.Helper()
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // so that signals reach a shell's children
	log, err := cmd.StderrPipe()
	must(t, err)
	must(t, cmd.Start())
	s := &server{t: t, cmd: cmd}
	listening := make(chan string, 1)
	logEnded := make(chan struct{})
	go func() {
		defer close(logEnded)
		defer close(listening)
		kept := io.TeeReader(io.LimitReader(log, maxLogBytes), &s.log)
		for lines := bufio.NewScanner(kept); lines.Scan(); {
			var line struct{ Addr string }
			if strings.Contains(lines.Text(), `"listening"`) && json.Unmarshal(lines.Bytes(), &line) == nil {
				listening <- line.Addr
				_, _ = io.Copy(io.Discard, io.MultiReader(kept, log))
				return
			}
		}
	}()
	s.wait = sync.OnceValue(func() error {
		<-logEnded
		return cmd.Wait()
	})
	t.Cleanup(s.kill)
	s.addr = <-listening
	if s.addr == "" {
		t.Fatalf("the server did not start: %s", &s.log)
	}
	return s
}

func (s *server) signal(sig syscall.Signal) {
	if s.cmd.ProcessState == nil { // or its id may be another process's by now
		_ = syscall.Kill(-s.cmd.Process.Pid, sig)
	}
}

func (s *server) kill() {
	s.signal(syscall.SIGKILL)
	_ = s.wait()
}

// stop demands a clean exit.
func (s *server) stop() {
	s.t.Helper()
	s.signal(syscall.SIGTERM)
	must(s.t, s.wait())
}

func (s *server) awaitMetric(line string) {
	s.t.Helper()
	apitest.Eventually(s.t, line, func() bool { return strings.Contains(s.operator.Get("/metrics").Body, "\n"+line+"\n") })
}

func inBackground(send func() apitest.Answer) <-chan apitest.Answer {
	result := make(chan apitest.Answer, 1)
	go func() { result <- send() }()
	return result
}
