//go:build unix

package e2e

import (
	"bufio"
	"net"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

// demoCommand runs in a folder of its own, which must be empty afterwards.
func demoCommand(t *testing.T, flags ...string) *exec.Cmd {
	cmd := orderd(t, append([]string{"demo"}, flags...)...)
	cmd.Dir = t.TempDir()
	cmd.Env = append(os.Environ(), "TMPDIR="+cmd.Dir, "ORDERD_DB=real.db")
	t.Cleanup(func() {
		if left, _ := os.ReadDir(cmd.Dir); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
	})
	return cmd
}

func TestTheDemoSignsInAndLeavesNothingWhenStopped(t *testing.T) {
	t.Parallel()
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		cmd := demoCommand(t)
		stdout, w := newPipe(t)
		cmd.Stdout = w
		s := startPiped(t, cmd)
		w.Close()
		line, _ := bufio.NewReader(stdout).ReadString('\n')
		link := regexp.MustCompile(`^http://(127\.0\.0\.1:\d+)/#client=(\w+)&other=(\w+)&operator=(\w+)&demo=1\n$`).FindStringSubmatch(line)
		if link == nil || link[1] != s.addr {
			t.Fatalf("the first line is %q", line)
		}
		stdout.Close() // as after "| head -1"
		s.pipe.Close()

		order := s.caller(link[2]).Post("/orders", "k", apitest.Order).WantFirst(201)
		s.caller(link[3]).Get(order.Location()).Want(404)
		s.caller(link[4]).Get("/admin/accounts/alice").Want(200)
		s.caller(link[4]).Get("/admin/accounts/bob").Want(200)
		var key struct {
			Created time.Time `json:"created_at"`
			Expires time.Time `json:"expires_at"`
		}
		s.caller(link[2]).Get("/replays?key=k").Want(200).Decode(&key)
		if window := key.Expires.Sub(key.Created); window != 20*time.Second {
			t.Errorf("a key lasts %s", window)
		}
		s.signal(sig)
		must(t, s.wait())
	}
}

func TestASecondSignalDoesNotSkipTheDemosCleaningUp(t *testing.T) {
	t.Parallel()
	s := startPiped(t, demoCommand(t))
	s.dial("GET") // a slow caller draws out the stop
	s.caller("").Get("/healthz").Want(200)
	s.signal(syscall.SIGINT)
	apitest.Eventually(t, "it stops accepting", func() bool { return s.caller("").Get("/healthz").Err != nil })
	s.signal(syscall.SIGINT)
	_ = s.wait() // the signal may come after the cleaning up, and then it kills
}

func TestADemoThatCannotStartLeavesNothing(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()
	wantFailure(t, demoCommand(t, "--addr", taken.Addr().String()), "choose another --addr")

	unread := demoCommand(t)
	unread.Stdout = closedPipe(t)
	if err := unread.Run(); unread.ProcessState.ExitCode() != 1 {
		t.Errorf("with stdout closed: got %v, want status 1", err)
	}
}
