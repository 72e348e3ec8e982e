//go:build unix

package e2e

import (
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

// terminal runs the manual's commands in an empty folder, with orderd on the PATH.
// Only the ports differ from what a reader pastes.
type terminal struct {
	t         *testing.T
	dir       string
	group     int               // the process group of all that it starts
	addresses map[string]string // the real address for each one in the manual
}

func newTerminal(t *testing.T) *terminal {
	apitest.SkipIfShort(t)
	apitest.NeedProgram(t, "curl")
	term := &terminal{t: t, dir: t.TempDir(), addresses: map[string]string{}}
	// This process keeps the group's id from being reused before the cleanup.
	leader := exec.Command("sleep", "3600")
	leader.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	must(t, leader.Start())
	term.group = leader.Process.Pid
	t.Cleanup(func() {
		_ = syscall.Kill(-term.group, syscall.SIGKILL)
		_ = leader.Wait()
	})
	return term
}

// run returns what the commands print, once any server that they start is listening.
func (term *terminal) run(commands string) string {
	t := term.t
	t.Helper()
	commands = regexp.MustCompile(`127\.0\.0\.1:\d+`).ReplaceAllStringFunc(commands, func(written string) string {
		if term.addresses[written] == "" {
			term.addresses[written] = unusedAddress(t)
		}
		return term.addresses[written]
	})
	// A pipe would stay open for as long as a server in the background runs.
	printed, err := os.Create(filepath.Join(t.TempDir(), "output"))
	must(t, err)
	defer printed.Close()

	path := filepath.Dir(orderd(t).Path) + ":" + os.Getenv("PATH")
	cmd := shell(t, term.dir, "set -o pipefail\n"+commands, "PATH="+path)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: term.group}
	cmd.Stdout = printed
	cmd.Stderr = printed
	if err := cmd.Run(); err != nil {
		t.Fatalf("%s%v\n%s", commands, err, readFile(t, printed.Name()))
	}
	for _, match := range regexp.MustCompile(`--addr (\S+)`).FindAllStringSubmatch(commands, -1) {
		apitest.Eventually(t, "a server listens on "+match[1], func() bool {
			conn, err := net.Dial("tcp", match[1])
			return err == nil && conn.Close() == nil
		})
	}
	return strings.ReplaceAll(readFile(t, printed.Name()), "\r\n", "\n")
}

// follow runs each sh block of a page. A text block is what the block before it
// must print, with … for anything.
func (term *terminal) follow(page string) {
	var commands, printed string
	for _, block := range codeBlock.FindAllStringSubmatch(readFile(term.t, "../"+page), -1) {
		language, code := block[1], block[2]
		switch language {
		case "sh":
			commands = code
			printed = term.run(commands)
		case "text":
			want := regexp.MustCompile(`(?s)^` + strings.ReplaceAll(regexp.QuoteMeta(code), "…", ".*") + `$`)
			// Like a reader, look again if a sync is still under way. Never repeat a write.
			onlyReads := !strings.Contains(commands, " -d ")
			deadline := time.Now().Add(time.Minute)
			for !want.MatchString(printed) && onlyReads && time.Now().Before(deadline) {
				time.Sleep(50 * time.Millisecond)
				printed = term.run(commands)
			}
			if !want.MatchString(printed) {
				term.t.Fatalf("%sprinted\n%s\nbut the page shows\n%s", commands, printed, code)
			}
		}
	}
}

func TestTheFirstTutorial(t *testing.T) {
	t.Parallel()
	newTerminal(t).follow("docs/tutorial.md")
}

func TestTheOfficeTutorial(t *testing.T) {
	t.Parallel()
	newTerminal(t).follow("docs/office.md")
}

func TestTheBackupAndRestorePagesCommands(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	backup, restore := blocks(t, "docs/backup.md", "sh"), blocks(t, "docs/restore.md", "sh")
	term.run("orderd token add early; orderd destination add NAME " + apitest.Listen(t, http.NotFound))
	term.run(backup[0])
	term.run("orderd token add late")
	term.run(restore[0])
	if tokens := term.run("orderd token list"); !strings.Contains(tokens, "early") || strings.Contains(tokens, "late") {
		t.Errorf("after the restore: %s", tokens)
	}

	term.run(strings.TrimSpace(restore[1]) + " &")
	if list := term.run("orderd destination list --db look.db"); !strings.Contains(list, "paused") {
		t.Errorf("the copy would send webhooks: %s", list)
	}
}

func TestTheScheduledBackupDeletesOldOnesOnlyAfterASuccess(t *testing.T) {
	t.Parallel()
	term := newTerminal(t)
	script, err := filepath.Abs("../deploy/orderd-backup")
	must(t, err)
	term.run("orderd token add alice; mkdir kept")
	for name, days := range map[string]int{"backup-old.db": 15, "backup-recent.db": 13, "other.db": 15} {
		file, then := filepath.Join(term.dir, "kept", name), time.Now().AddDate(0, 0, -days)
		must(t, os.WriteFile(file, nil, 0o600))
		must(t, os.Chtimes(file, then, then))
	}

	got := term.run("'" + script + "' missing.db kept 2> error || ls kept")
	if got != "backup-old.db\nbackup-recent.db\nother.db\n" {
		t.Errorf("after a failure: %s", got)
	}
	got = term.run("'" + script + "' orderd.db kept &> log; ls kept")
	if !regexp.MustCompile(`^backup-\d{8}T\d{6}Z.db\nbackup-recent.db\nother.db\n$`).MatchString(got) {
		t.Errorf("after a success: %s", got)
	}
}
