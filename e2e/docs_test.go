//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"orderd/internal/api"
	"orderd/internal/testutil/apitest"
)

// blocks returns a page's code in one language.
func blocks(t *testing.T, page, language string) []string {
	var code []string
	for _, match := range codeBlock.FindAllStringSubmatch(readFile(t, "../"+page), -1) {
		if match[1] == language {
			code = append(code, match[2])
		}
	}
	if len(code) == 0 {
		t.Fatalf("%s has no %s code", page, language)
	}
	return code
}

// Only the port and the folder differ from what a reader pastes.
func TestTheREADMEsCommands(t *testing.T) {
	t.Parallel()
	apitest.SkipIfShort(t)
	apitest.NeedProgram(t, "curl")
	code := blocks(t, "README.md", "sh")
	if len(code) != 5 || code[0] != "go run . demo\n" || code[4] != "go test ./...\n" {
		t.Fatalf("this test does not run all of %q", code)
	}
	for way, serve := range map[string]func(dir string) *exec.Cmd{
		"go run": func(dir string) *exec.Cmd {
			return shell(t, "..", code[1], "ORDERD_ADDR=127.0.0.1:0", "ORDERD_DB="+filepath.Join(dir, "orderd.db"))
		},
		"go install": func(dir string) *exec.Cmd {
			bin := t.TempDir()
			output(t, shell(t, "..", "go install .", "GOBIN="+bin))
			return shell(t, dir, `"$bin/orderd"`, "ORDERD_ADDR=127.0.0.1:0", "bin="+bin)
		},
	} {
		dir := t.TempDir()
		s := start(t, serve(dir))
		out := output(t, shell(t, dir, strings.ReplaceAll(code[2], "127.0.0.1:8080", s.addr)))
		got := regexp.MustCompile(`HTTP/1.1 \d+|Idempotent-Replayed: true|idempotency_\w+`).FindAllString(out, -1)
		if fmt.Sprint(got) != "[HTTP/1.1 201 HTTP/1.1 201 Idempotent-Replayed: true HTTP/1.1 422 idempotency_payload_mismatch]" {
			t.Errorf("%s: got %s", way, out)
		}
	}
	if out := output(t, shell(t, "..", code[3])); !strings.Contains(out, "15 pass") {
		t.Errorf("got %s", out)
	}
}

// example copies a program from examples/clients to a new folder, and returns a
// function that makes its command.
func example(t *testing.T, file string, command ...string) func(url, token string) *exec.Cmd {
	return saveProgram(t, filepath.Base(file), readFile(t, "../examples/clients/"+file), command...)
}

func saveProgram(t *testing.T, file, code string, command ...string) func(url, token string) *exec.Cmd {
	apitest.NeedProgram(t, command[0])
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, file), []byte(code), 0o600))
	return func(url, token string) *exec.Cmd {
		return shell(t, dir, strings.Join(command, " ")+" "+file, "BASE_URL="+url, "TOKEN="+token)
	}
}

func TestTheClientExamplesSurviveALostResponseAndARefusal(t *testing.T) {
	t.Parallel()
	for file, command := range map[string][]string{
		"go/order.go": {"go", "run"}, "order.py": {"python3"}, "order.mjs": {"node"}, "the manual's script": nil,
	} {
		t.Run(file, func(t *testing.T) {
			t.Parallel()
			var run func(url, token string) *exec.Cmd
			if command == nil {
				apitest.NeedProgram(t, "curl")
				run = saveProgram(t, "order.sh", blocks(t, "docs/retrying.md", "sh")[0], "sh")
			} else {
				run = example(t, file, command...)
			}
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

			// After its window a key is unknown, and only the order is left.
			late := run(s.client.URL, d.clientToken)
			must(t, os.WriteFile(filepath.Join(late.Dir, "intent.key"), []byte("old"), 0o600))
			s.client.Post("/orders", "other", strings.TrimSuffix(apitest.Order, "}")+`,"client_order_id":"old"}`).Want(201)
			wantFailure(t, late, "duplicate_client_order_id")
		})
	}
}

func TestTheFeedExampleTakesEachOrderOnce(t *testing.T) {
	t.Parallel()
	run := example(t, "reader.py", "python3")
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

func TestTheFeedExampleSurvivesWhateverTheAPIAccepts(t *testing.T) {
	t.Parallel()
	run := example(t, "reader.py", "python3")
	s := deploySQLite(t).serve()
	for i, fields := range []string{
		`"amount":999999999999999.99,"metadata":{"a":` + strings.Repeat("9", 5000) + `,"b":[1e999999,-1e99999999999999999999]}`,
		`"quantity":"0.00000001","client_order_id":"'); --","metadata":{"\u0000":"\u0000\ud83d\ude00\u2028"}`,
		`"amount":"0.10","metadata":{"a":` + strings.Repeat("[", 30) + strings.Repeat("]", 30) + "}",
	} {
		order := s.client.Post("/orders", fmt.Sprint(i), `{"instrument":"US0378331005","side":"buy","currency":"EUR",`+fields+"}").Want(201)
		s.operator.Put("/admin"+order.Location()+"/status", `{"status":"rejected","reason":"né 😀"}`).Want(200)
	}
	s.client.Post("/withdrawals", "w", apitest.Withdrawal).Want(201)
	reader := run(s.operator.URL, s.operator.Token)
	output(t, reader)
	got := output(t, shell(t, reader.Dir,
		`python3 -c 'import sqlite3; print(*sqlite3.connect("reader.db").execute("SELECT amount, quantity FROM work ORDER BY rowid"))'`))
	if want := `('999999999999999.99', None) (None, '0.00000001') ('0.10', None)`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestTheAPIPagesCommands(t *testing.T) {
	t.Parallel()
	apitest.NeedProgram(t, "curl")
	s := deploySQLite(t).serve()
	id := s.client.Post("/orders", "retry-abc", apitest.Order).Want(201).Field("id")
	code := blocks(t, "docs/api.md", "sh")
	wants := []string{`"request_hash":`, "\n" + id, `"status":"accepted"`, `{"open":false}`}
	if len(code) != len(wants) {
		t.Fatalf("this test does not run all of %q", code)
	}
	code[1] = strings.Replace(code[1], "until=2026", "until=9026", 1) + "cat orders.csv"
	for i, want := range wants {
		got := output(t, shell(t, t.TempDir(), code[i],
			"BASE_URL="+s.client.URL, "TOKEN="+s.client.Token, "OPERATOR_TOKEN="+s.operator.Token, "ORDER_ID="+id))
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", code[i], got, want)
		}
	}
}

func TestTheAPIPagesAmounts(t *testing.T) {
	t.Parallel()
	c := deploySQLite(t).serve().client
	_, table, found := strings.Cut(readFile(t, "../docs/api.md"), "| `amount` in EUR | Result |\n|---|---|\n")
	table, _, _ = strings.Cut(table, "\n\n")
	if !found {
		t.Fatal("the page has no table of amounts")
	}
	for row := range strings.Lines(table) {
		amounts, want, _ := strings.Cut(strings.Trim(row, "|` \n"), "` | ")
		for amount := range strings.SplitSeq(amounts, "`, `") {
			got := c.Post("/withdrawals", "k"+amount, `{"currency":"EUR","amount":`+amount+"}")
			if strings.HasPrefix(want, "refused") {
				got.WantProblem(400, "invalid_request")
			} else if got.Field("amount") != strings.Trim(want, "`\"") {
				t.Errorf("%s: got %v, want %s", amount, got, want)
			}
		}
	}
}

func TestTheManualHasEveryRouteAndErrorCode(t *testing.T) {
	var document struct {
		Paths      map[string]struct{}
		Components struct {
			Schemas struct {
				Problem struct {
					Properties struct{ Code struct{ Enum []string } }
				}
			}
		}
	}
	must(t, json.Unmarshal([]byte(api.Document), &document))
	page := readFile(t, "../docs/api.md") + readFile(t, "../docs/errors.md")
	codes := document.Components.Schemas.Problem.Properties.Code.Enum
	if len(codes) == 0 || len(document.Paths) == 0 {
		t.Fatalf("got %+v", document)
	}
	for _, name := range slices.AppendSeq(codes, maps.Keys(document.Paths)) {
		if !strings.Contains(page, name+"`") && !strings.HasPrefix(name, "/ui/") { // the web page's own files
			t.Errorf("neither docs/api.md nor docs/errors.md has %s", name)
		}
	}
}

func TestTheEndpointThatTheManualAddsFollowsTheRules(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	code := blocks(t, "docs/extending.md", "go")
	const table = "return []route{\n"
	edited := map[string]string{
		"withdrawals.go": readFile(t, "../withdrawals.go") + code[0],
		"server.go":      strings.Replace(readFile(t, "../server.go"), table, table+code[1], 1),
	}
	// An overlay builds the edited files in place of the real ones.
	dir := t.TempDir()
	replace := map[string]string{}
	for name, source := range edited {
		replace[name] = filepath.Join(dir, name)
		must(t, os.WriteFile(replace[name], []byte(source), 0o600))
	}
	overlay, err := json.Marshal(map[string]any{"Replace": replace})
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "overlay.json"), overlay, 0o600))
	output(t, shell(t, "..", `go build -overlay "$dir/overlay.json" -o "$dir/orderd" .`, "dir="+dir))

	d := deploySQLite(t)
	cmd := d.serveCommand()
	cmd.Path = filepath.Join(dir, "orderd")
	client := d.serveBy(cmd).client
	recall := client.Post("/withdrawals", "w", apitest.Withdrawal).Want(201).Location() + "/recall"
	first := client.Post(recall, "k", "").WantFirst(200)
	if first.Field("status") != "rejected" {
		t.Errorf("got %v", first)
	}
	client.Post(recall, "k", "").WantReplayOf(first)
	client.Post(recall, "w", "").WantProblem(422, "idempotency_endpoint_mismatch")
}
