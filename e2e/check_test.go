//go:build unix

package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"orderd/internal/testutil/apitest"
)

func TestCheckPassesOnOrderdAndLeavesNothing(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "odd ?#% name")
	must(t, os.Mkdir(dir, 0o700))
	cmd := orderd(t, "check", "--json")
	// The settings of a real deployment must not reach the throwaway one.
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "TMPDIR="+dir, "ORDERD_DB=real.db", "ORDERD_TLS_CERT=real.pem")
	got := output(t, cmd)
	var report struct {
		Unseen  []string
		Results []struct {
			Verdict string
			Made    int
		}
	}
	if err := json.Unmarshal([]byte(got), &report); err != nil || len(report.Results) != 15 || len(report.Unseen) > 0 {
		t.Fatalf("got %s, %v", got, err)
	}
	for _, r := range report.Results {
		if r.Verdict != "pass" || r.Made == 0 {
			t.Fatal(got)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestCheckTrustsTheCertificateThatItsAdviceAsksFor(t *testing.T) {
	if runtime.GOOS == "darwin" {
		t.Skip("macOS has its own store")
	}
	t.Parallel()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, `{"id":%q}`, r.Header.Get("Idempotency-Key"))
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	ca, junit := apitest.PEMFile(t, server), filepath.Join(t.TempDir(), "check.xml")
	args := []string{
		"check", "--url", server.URL, "--body", `{"a":1}`, "--other-body", `{"a":2}`, "--junit", junit,
		"--skip", "another-amount", "--skip", "race-of-two-payloads", // it compares no payloads
	}
	if got, err := orderd(t, args...).Output(); err == nil || !strings.Contains(string(got), "SSL_CERT_FILE") {
		t.Errorf("got %s, %v", got, err)
	}
	cmd := orderd(t, args...)
	cmd.Env = append(os.Environ(), "SSL_CERT_FILE="+ca)
	if got := output(t, cmd); !strings.Contains(got, "pass     hang-up") {
		t.Errorf("got %s", got)
	}
	if got, _ := os.ReadFile(junit); !strings.Contains(string(got), `tests="15" failures="0" errors="0"`) {
		t.Errorf("got %s", got)
	}
}

func TestAnInterruptedCheckLeavesNoFile(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGHUP} {
		dir := t.TempDir()
		cmd := orderd(t, "check")
		cmd.Env = append(os.Environ(), "TMPDIR="+dir)
		must(t, cmd.Start())
		apitest.Eventually(t, "there is a database", func() bool {
			files, _ := filepath.Glob(filepath.Join(dir, "*", "orderd.db"))
			return len(files) > 0
		})
		must(t, cmd.Process.Signal(sig))
		_ = cmd.Wait()
		if left, _ := os.ReadDir(dir); len(left) > 0 || cmd.ProcessState.ExitCode() != 1 {
			t.Errorf("%v: ended with %v, leaving %v", sig, cmd.ProcessState, left)
		}
	}
}

func TestCheckLeavesNoProcessHoweverItEnds(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, l.Close())
	apitest.Eventually(t, "no other test's new child still holds the port", func() bool {
		conn, err := net.Dial("tcp", l.Addr().String())
		if err == nil {
			conn.Close()
		}
		return err != nil
	})
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		// The pipe ends when the last process that holds it is gone.
		pipe := filepath.Join(t.TempDir(), "pipe")
		must(t, syscall.Mkfifo(pipe, 0o600))
		cmd := orderd(t, "check", "--url", "http://"+l.Addr().String(), "--body", `{"a":1}`, "--other-body", `{"a":2}`,
			"--count", "echo 0", "--run", fmt.Sprintf("exec >%q; (echo started; sleep 30; echo survived) & wait", pipe))
		must(t, cmd.Start())
		held, err := os.Open(pipe)
		must(t, err)
		defer held.Close()
		lines := bufio.NewReader(held)
		_, err = lines.ReadString('\n')
		must(t, err)
		must(t, cmd.Process.Signal(sig))
		_ = cmd.Wait()
		if rest, err := io.ReadAll(lines); err != nil || strings.Contains(string(rest), "survived") {
			t.Errorf("%v: the command went on: %q, %v", sig, rest, err)
		}
	}
}
