//go:build unix

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"orderd/internal/apitest"
)

// blocks returns a page's code in one language.
func blocks(t *testing.T, page, language string) (code []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(readFile(t, "../"+page), -1) {
		code = append(code, match[1])
	}
	return code
}

// Only the port and the folder differ from what a reader pastes.
func TestTheREADMEsCommands(t *testing.T) {
	code := blocks(t, "README.md", "sh")
	if len(code) != 4 || code[3] != "go test ./...\n" {
		t.Fatalf("this test does not run all of %q", code)
	}
	for way, serve := range map[string]func(dir string) *exec.Cmd{
		"go run": func(dir string) *exec.Cmd {
			return shell(t, "..", code[0], "ORDERD_ADDR=127.0.0.1:0", "ORDERD_DB="+filepath.Join(dir, "orderd.db"))
		},
		"go install": func(dir string) *exec.Cmd {
			bin := t.TempDir()
			output(t, shell(t, "..", "go install .", "GOBIN="+bin))
			return shell(t, dir, `"$bin/orderd"`, "ORDERD_ADDR=127.0.0.1:0", "bin="+bin)
		},
	} {
		dir := t.TempDir()
		s := start(t, serve(dir))
		out := output(t, shell(t, dir, strings.ReplaceAll(code[1], "127.0.0.1:8080", s.addr)))
		got := regexp.MustCompile(`HTTP/1.1 \d+|Idempotent-Replayed: true|idempotency_\w+`).FindAllString(out, -1)
		if fmt.Sprint(got) != "[HTTP/1.1 201 HTTP/1.1 201 Idempotent-Replayed: true HTTP/1.1 422 idempotency_payload_mismatch]" {
			t.Errorf("%s: got %s", way, out)
		}
	}
	if out := output(t, shell(t, "..", code[2])); !strings.Contains(out, "12 pass") {
		t.Errorf("got %s", out)
	}
}

// example saves a page's program, and returns a function that makes its command.
func example(t *testing.T, page, language, file string, command ...string) func(url, token string) *exec.Cmd {
	if _, err := exec.LookPath(command[0]); err != nil {
		t.Skip(err)
	}
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, file), []byte(blocks(t, page, language)[0]), 0o600))
	return func(url, token string) *exec.Cmd {
		return shell(t, dir, strings.Join(command, " ")+" "+file, "BASE_URL="+url, "TOKEN="+token)
	}
}

func TestTheClientExamplesSurviveALostResponseAndARefusal(t *testing.T) {
	for language, words := range map[string][]string{
		"sh": {"order.sh", "sh"}, "go": {"order.go", "go", "run"}, "python": {"order.py", "python3"}, "js": {"order.mjs", "node"},
	} {
		t.Run(language, func(t *testing.T) {
			run := example(t, "docs/retrying.md", language, words[0], words[1:]...)
			d := deploySQLite(t)
			s := d.serve()
			// The order is made, but its response is lost and the retry finds its token revoked.
			doomed := output(t, orderd(t, "token", "add", "--db", d.db, "alice"))
			revoked := s.client
			revoked.Token = doomed
			url, _ := badLink(t, s, func(_ string, attempt int) fault {
				if attempt == 0 {
					return dropResponse
				}
				if revoked.Get("/orders").Status != 401 {
					_ = orderd(t, "token", "revoke", "--db", d.db, doomed).Run()
					apitest.Eventually(t, "the token is revoked", func() bool { return revoked.Get("/orders").Status == 401 })
				}
				return none
			})
			wantFailure(t, run(url, doomed), "unauthorized")
			for intents := 1; intents <= 2; intents++ {
				out := output(t, run(url, d.clientToken))
				orders := apitest.All[apitest.Object](s.client, "/orders", "")
				if len(orders) != intents || !strings.HasPrefix(out, `201 {"id":"`+orders[0].ID) {
					t.Fatalf("%d intents made %v, and the last printed %s", intents, orders, out)
				}
			}
		})
	}
}

func TestTheFeedExampleTakesEachOrderOnce(t *testing.T) {
	t.Parallel()
	run := example(t, "docs/feed.md", "python", "reader.py", "python3")
	d := deploySQLite(t)
	s := d.serve()
	for _, orders := range []int{60, 61} {
		for i := range orders {
			d.send(s.client, fmt.Sprint(i)).Want(201)
		}
		if got := output(t, run(s.operator.URL, d.operatorToken)); got != fmt.Sprint(orders, " orders") {
			t.Errorf("got %s, want %d", got, orders)
		}
	}
}

func TestTheDocsNameOnlyTestsThatExist(t *testing.T) {
	tests := output(t, shell(t, "..", `grep -rh --include='*_test.go' '^func Test' .`))
	named := output(t, shell(t, "..", `grep -ohE 'Test[A-Z][A-Za-z0-9_]+' README.md docs/*.md`))
	for name := range strings.FieldsSeq(named) {
		if !strings.Contains(tests, "func "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}
