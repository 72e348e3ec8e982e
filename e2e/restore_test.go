//go:build unix

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"orderd/internal/testutil/apitest"
)

func TestABackupThroughAPipeRestoresAndReplays(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	first := d.send(s.client, "first").WantFirst(201)
	target := deploySQLite(t)
	lost := target.serve()
	theirs := target.send(lost.client, "theirs").WantFirst(201)
	lost.kill() // which leaves a WAL that must not be applied to the backup

	temp := t.TempDir()
	pipe := shell(t, temp, `set -o pipefail; "$orderd" backup --db "$from" - | "$orderd" restore --db "$to" -`,
		"orderd="+orderd(t).Path, "from="+d.db, "to="+target.db, "TMPDIR="+temp)
	aside := target.db + ".before-restore-1"
	if said := output(t, pipe); !regexp.MustCompile(`(?s)\ds old.*Keys used since.*` + regexp.QuoteMeta(aside)).MatchString(said) {
		t.Errorf("got %s", said)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("the backup has left %v", left)
	}
	d.db = target.db
	s = d.serve()
	d.send(s.client, "first").WantReplayOf(first)
	d.audit(s)
	s.stop()

	// The old files undo it, with the order that was only in their WAL.
	output(t, orderd(t, "restore", "--db", target.db, filepath.Join(aside, "orderd.db")))
	target.send(target.serve().client, "theirs").WantReplayOf(theirs)
}

func TestWhatRootRestoresBelongsToTheServersUser(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("it needs root")
	}
	backup, dir := filepath.Join(t.TempDir(), "backup.db"), t.TempDir()
	output(t, orderd(t, "backup", "--db", deploySQLite(t).db, backup))
	file := filepath.Join(dir, "orderd.db")
	for i, owned := range []string{dir, file} { // the folder's owner counts only while there is no file
		want := 1000 + i
		must(t, os.Chown(owned, want, want))
		output(t, orderd(t, "restore", "--db", file, backup))
		for _, made := range []string{file, file + ".before-restore-1"}[:i+1] {
			info, err := os.Stat(made)
			must(t, err)
			if got := info.Sys().(*syscall.Stat_t); int(got.Uid) != want || int(got.Gid) != want {
				t.Errorf("%s belongs to %d:%d, want %d", made, got.Uid, got.Gid, want)
			}
		}
	}
}

func TestARestoreThatIsRefusedChangesNothing(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	backup, before := filepath.Join(t.TempDir(), "backup.db"), readFile(t, d.db)
	output(t, orderd(t, "backup", "--db", d.db, backup))
	good := readFile(t, backup)
	restore := func(content, want string) {
		t.Helper()
		cmd := orderd(t, "restore", "--db", d.db, "-")
		cmd.Stdin = strings.NewReader(content)
		wantFailure(t, cmd, want)
	}
	for _, bad := range []string{"", "x", "id,amount\n1,2\n", good[:len(good)/2], good[:len(good)-1], good[:4096] + "\x07" + good[4097:]} {
		restore(bad, "nothing was changed")
	}
	wantFailure(t, orderd(t, "restore", "--db", d.db, backup+".missing"), "no such file")
	if left, _ := os.ReadDir(filepath.Dir(d.db)); len(left) != 1 || readFile(t, d.db) != before {
		t.Errorf("the database has changed, or the folder, which has %v", left)
	}

	another, err := d.sqlite().Begin()
	must(t, err)
	restore(good, "in use")
	must(t, another.Rollback())
	s := d.serve()
	restore(good, "in use")
	d.send(s.client, "k").WantFirst(201)
}

func TestABackupIsNotWrittenToATerminalAndAClosedPipeIsAFailure(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	cmd := orderd(t, "backup", "--db", d.db, "-")
	cmd.Stdout = closedPipe(t)
	if err := cmd.Run(); cmd.ProcessState.ExitCode() != 1 {
		t.Errorf("got %v, want status 1", err)
	}
	apitest.NeedProgram(t, "script")
	wantFailure(t, exec.Command("script", "-qec", strings.Join(cmd.Args, " "), os.DevNull), "stdout is a terminal")
}
