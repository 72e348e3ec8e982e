//go:build linux

package e2e

import (
	"bufio"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

var everyCommand = flag.Bool("every-command", false, "have TestWhateverHappensToTheFiles try each command by itself, and not just three")

// outcome is what a start finds in the end. All but whole are in guarantees.md.
type outcome int

const (
	whole   outcome = iota // every acknowledged order replays
	older                  // the file is sound, and has the orders of the last checkpoint or of the backup
	refused                // the start exits 1, and no command has changed a file
	unknown                // the start exits 1, or else the file is sound
)

func TestWhateverHappensToTheFiles(t *testing.T) {
	t.Parallel()
	base := deploySQLite(t)
	s := base.serve()
	base.send(s.client, "old").WantFirst(201)
	s.stop()
	backup := filepath.Join(t.TempDir(), "backup.db")
	output(t, orderd(t, "backup", "--db", base.db, backup))
	stranger := deploySQLite(t)
	s = stranger.serve()
	stranger.send(s.client, "theirs").WantFirst(201)
	s.kill()

	fates := map[string]func(t *testing.T, path, suffix string){
		"deleted": func(t *testing.T, path, suffix string) { must(t, os.Remove(path+suffix)) },
		"emptied": func(t *testing.T, path, suffix string) { must(t, os.Truncate(path+suffix, 0)) },
		"replaced": func(t *testing.T, path, suffix string) {
			with := backup
			if suffix != "" {
				with = stranger.db + suffix
			}
			must(t, os.WriteFile(path+".new", []byte(readFile(t, with)), 0o600))
			must(t, os.Rename(path+".new", path+suffix))
		},
	}
	groups := [][]string{{"token add bob", "backup -", "serve"}} // which follow one another on one database
	if *everyCommand {
		groups = slices.Collect(slices.Chunk([]string{
			"token list", "token add bob", "token revoke nothing", "destination list", "destination add hq http://127.0.0.1:1/",
			"backup copy.db", "backup -", "restore " + backup, "copy postgres://127.0.0.1:1/none", "health --addr unix:none",
			"serve --must-exist", "serve",
		}, 1))
	}
	for _, row := range []struct {
		server, suffix string
		want           [3]outcome // deleted, emptied, replaced
	}{
		{"running", "", [3]outcome{refused, unknown, older}},
		{"running", "-wal", [3]outcome{whole, older, whole}},
		{"running", "-shm", [3]outcome{whole, whole, whole}},
		{"killed", "", [3]outcome{refused, refused, unknown}},
		{"killed", "-wal", [3]outcome{older, older, unknown}},
		{"killed", "-shm", [3]outcome{whole, whole, whole}},
		{"stopped", "", [3]outcome{unknown, unknown, older}}, // which leaves only one file
	} {
		for i, fate := range []string{"deleted", "emptied", "replaced"} {
			for _, commands := range groups {
				t.Run(fmt.Sprintf("%s/db%s %s/%.14s", row.server, row.suffix, fate, commands[0]), func(t *testing.T) {
					t.Parallel()
					d := &deployment{t: t, db: filepath.Join(t.TempDir(), "orderd.db"), clientToken: base.clientToken, operatorToken: base.operatorToken}
					d.sent = maps.Clone(base.sent)
					must(t, os.WriteFile(d.db, []byte(readFile(t, base.db)), 0o600))
					d.befall(row.server, func() { fates[fate](t, d.db, row.suffix) }, commands, row.want[i])
				})
			}
		}
	}
}

// befall places orders, lets the fate strike, runs the commands, and judges what is left.
func (d *deployment) befall(state string, fate func(), commands []string, want outcome) {
	t := d.t
	s := d.serve()
	for i := range 3 {
		d.send(s.client, fmt.Sprint(i)).WantFirst(201)
	}
	map[string]func(){"running": func() {}, "killed": s.kill, "stopped": s.stop}[state]()
	fate()
	if state == "running" {
		if got := s.client.Post("/orders", "late", bodyFor("late")); got.Status == 201 {
			t.Errorf("an order was still taken: %v", got)
		}
	}
	left := func() (all string) {
		for _, suffix := range []string{"", "-wal"} {
			content, err := os.ReadFile(d.db + suffix)
			all += fmt.Sprint(err, string(content))
		}
		return all
	}
	before := left()
	for _, command := range commands {
		succeeded := d.try(command, want == whole)
		if strings.HasPrefix(command, "restore") {
			alive := state == "running" && s.client.Get("/openapi.json").Status == 200 // an emptied -shm ends a server
			if succeeded == alive {
				t.Fatalf("the restore succeeded: %v; the server runs: %v", succeeded, alive)
			} else if succeeded {
				want = older
			}
		}
	}
	s.signal(syscall.SIGTERM)
	_ = s.wait()

	if !d.try("serve --must-exist", false) {
		if want == whole || want == older || want == refused && left() != before {
			t.Errorf("the start is refused; the files have changed: %v", left() != before)
		}
		return
	}
	var verdict string
	if must(t, d.sqlite().QueryRow(`PRAGMA integrity_check`).Scan(&verdict)); verdict != "ok" || want == refused {
		t.Fatalf("it was served, and the integrity check says %s", verdict)
	}
	switch want {
	case whole:
		d.audit(d.serve())
	case older:
		d.serve().client.Post("/orders", "old", bodyFor("old")).WantReplayOf(d.sent["old"])
	}
}

// try runs a command, which may only succeed or exit 1. A server is stopped once it
// listens, and with order it is first sent one.
func (d *deployment) try(command string, order bool) (succeeded bool) {
	cmd := orderd(d.t, strings.Fields(command)...)
	cmd.Dir, cmd.Env = filepath.Dir(d.db), append(os.Environ(), "ORDERD_DB="+d.db, "ORDERD_ADDR=127.0.0.1:0")
	stderr, err := cmd.StderrPipe()
	must(d.t, err)
	must(d.t, cmd.Start())
	var said string
	for lines := bufio.NewScanner(stderr); lines.Scan(); {
		said += lines.Text() + "\n"
		if strings.Contains(lines.Text(), `"listening"`) {
			if _, addr, _ := strings.Cut(lines.Text(), `"addr":"`); order {
				addr, _, _ = strings.Cut(addr, `"`)
				d.send(apitest.Caller{T: d.t, HTTP: apitest.NewHTTP(d.t, nil), URL: "http://" + addr, Token: d.clientToken}, command)
			}
			must(d.t, cmd.Process.Signal(syscall.SIGTERM))
		}
	}
	if err := cmd.Wait(); err != nil && cmd.ProcessState.ExitCode() != 1 {
		d.t.Errorf("%s: %v: %s", command, err, said)
	}
	d.t.Logf("%s: %v: %s", command, cmd.ProcessState, said)
	return cmd.ProcessState.Success()
}

func TestAnIdleServerSavesWhatADeletedWALHeld(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.servePiped()
	d.send(s.client, "before").WantFirst(201)
	must(t, os.Remove(d.db+"-wal"))
	s.awaitLine("nothing more is written")
	s.kill()
	d.audit(d.serve())
}

func TestAStopSavesADeletedWALOnceItsReaderHasGone(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.servePiped()
	d.send(s.client, "early").WantFirst(201)
	file := d.sqlite()
	reader, err := file.BeginTx(t.Context(), &sql.TxOptions{ReadOnly: true})
	must(t, err)
	must(t, reader.QueryRow(`SELECT count(*) FROM orders`).Scan(new(int)))
	d.send(s.client, "late").WantFirst(201)
	d.wantADeletedWALSaved(s, func() error { return errors.Join(reader.Rollback(), file.Close()) })
}

// wantADeletedWALSaved deletes the WAL and stops s, which can save it only after unblock.
func (d *deployment) wantADeletedWALSaved(s piped, unblock func() error) {
	must(d.t, os.Remove(d.db+"-wal"))
	s.awaitLine("nothing more is written")
	s.signal(syscall.SIGTERM)
	time.Sleep(time.Second) // in which it must not give up
	must(d.t, errors.Join(unblock(), s.wait()))
	d.audit(d.serve())
}

func TestADatabaseThatIsMovedUnderAServerGetsNoSecondWAL(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	d.send(s.client, "before").WantFirst(201)
	moved := filepath.Join(t.TempDir(), "moved.db")
	must(t, os.Rename(d.db, moved))
	wantFailure(t, orderd(t, "token", "add", "bob", "--db", moved), "another orderd has it open")
	s.stop()
	d.db = moved
	d.audit(d.serve())
}

func TestALostDatabaseIsNotQuietlyMadeAnew(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	file := filepath.Join(dir, "orderd.db")
	serve := []string{"--db", file, "--addr", "127.0.0.1:0"}
	wantFailure(t, orderd(t, append(serve, "--must-exist")...), "no database here")
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("--must-exist has made %v", left)
	}
	start(t, orderd(t, serve...)).kill()
	must(t, os.Truncate(file, 0))
	wantFailure(t, orderd(t, serve...), "its WAL is there")

	must(t, os.Remove(file+"-wal"))
	wantFailure(t, orderd(t, append(serve, "--must-exist")...), "no database here")
	cmd := orderd(t, serve...)
	r, w := newPipe(t)
	cmd.Stderr = w
	must(t, cmd.Start())
	first, err := bufio.NewReader(r).ReadString('\n')
	_, _ = cmd.Process.Kill(), cmd.Wait()
	if !strings.Contains(first, `"warn"`) || !strings.Contains(first, "orderd.token") {
		t.Errorf("the log starts with %s, %v", first, err)
	}
}
