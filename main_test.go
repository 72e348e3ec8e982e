package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"orderd/internal/db"
)

type exit struct {
	status         int
	stdout, stderr string
}

// orderd runs a command line, in which NAME=value sets a variable.
func orderd(t *testing.T, words ...string) exit {
	env := map[string]string{}
	for len(words) > 0 && strings.HasPrefix(words[0], "ORDERD_") {
		name, value, _ := strings.Cut(words[0], "=")
		env[name], words = value, words[1:]
	}
	var stdout, stderr lockedBuffer
	status := run(t.Context(), words, func(name string) string { return env[name] }, &stdout, &stderr)
	return exit{status, stdout.String(), stderr.String()}
}

func TestEveryCommandHasHelp(t *testing.T) {
	overview := orderd(t, "--help")
	for _, command := range []string{"serve", "demo", "completion", "token", "token add", "token list", "token revoke", "backup", "copy", "check", "version"} {
		got := orderd(t, append(strings.Fields(command), "--help")...)
		if got.status != 0 || !strings.HasPrefix(got.stdout, "Usage: orderd "+command) || !strings.Contains(overview.stdout, command) {
			t.Errorf("%s: got %+v", command, got)
		}
	}
	if got := orderd(t, "destination", "add", "--help"); !strings.Contains(got.stdout, "these have none: --") {
		t.Errorf("the help promises variables that are not read: %+v", got)
	}
	if got := orderd(t, "--version"); got.status != 0 || !strings.Contains(got.stdout, fmt.Sprint("database format ", db.Format)) {
		t.Errorf("got %+v", got)
	}
}

func TestEverySpellingFindsItsCommand(t *testing.T) {
	t.Chdir(t.TempDir())
	const overview, token = "Usage: orderd [COMMAND]", "ord_"
	for line, want := range map[string]string{
		"help": overview, "-h": overview, "help frobnicate": overview, "frobnicate --help": overview, "--nonsense --help": overview,
		"ORDERD_TTL=soon --help":     overview,
		"help token add --db x":      "Usage: orderd token add [flags] NAME",
		"--help token revoke":        "Usage: orderd token revoke [flags] ID",
		"--operator token add ops":   token,
		"--db token token add help":  token,
		"-- token add alice":         token,
		"token add -- alice":         token,
		"ORDERD_HELP=1 token add al": token,
		"-v --json check --help":     "Usage: orderd check",
		"completion bash":            "# bash completion",
		"__complete token re":        "revoke\t",
		"__complete token add --op":  "--operator\t",
		"__complete --log-format j":  "auto\njson\ntext\n",
	} {
		if got := orderd(t, strings.Fields(line)...); got.status != 0 || !strings.HasPrefix(got.stdout, want) {
			t.Errorf("orderd %s: got %+v, want %q", line, got, want)
		}
	}
}

func TestTokenCommands(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "orderd.db")
	var ids []string
	for _, words := range [][]string{
		{"token", "add", "alice", "--db", file},
		{"--db", file, "token", "add", "alice"},
		{"ORDERD_DB=" + file, "ORDERD_OPERATOR=true", "token", "add", "ops"},
		{"ORDERD_DB=" + filepath.Join(dir, "unused"), "token", "--operator", "add", "--db=" + file, "ops"},
	} {
		got := orderd(t, words...)
		token := regexp.MustCompile(`^ord_(\w{10})_(\w{26})\n$`).FindStringSubmatch(got.stdout)
		if got.status != 0 || token == nil {
			t.Fatalf("%v: got %+v", words, got)
		}
		if stored, err := os.ReadFile(file); err != nil || strings.Contains(string(stored), token[2]) {
			t.Fatalf("the token is in the database, or: %v", err)
		}
		ids = append(ids, token[1])
	}
	if got := orderd(t, "token", "revoke", ids[0], "--db", file); got != (exit{}) {
		t.Errorf("got %+v", got)
	}
	want := regexp.MustCompile(`^ID +NAME +ROLE +CREATED\n` + ids[1] + ` +alice +client +\S+\n(\w+ +ops +operator +\S+\n){2}$`)
	if got := orderd(t, "token", "list", "--db", file); !want.MatchString(got.stdout) {
		t.Errorf("got %+v", got)
	}
}

func TestErrorsNameTheCauseAndTheRemedy(t *testing.T) {
	t.Chdir(t.TempDir())
	orderd(t, "token", "add", "alice")
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	for _, c := range []struct {
		line   string
		status int
		want   string
	}{
		{"frobnicate", 2, "not a command"},
		{"token", 2, "token revoke ID"},
		{"--nonsense", 2, "unknown flag"},
		{"serve extra", 2, "only flags"},
		{"token add", 2, "one NAME"},
		{"token add a/b", 2, "letters, digits"},
		{"token list --ttl 1h", 2, "unknown flag"},
		{"--ttl 7w", 2, "--ttl"},
		{"--json", 2, "another command"},
		{"token frobnicate hunter2", 2, "not a command"},
		{"--ttl 2d --retain 36h", 2, "--retain 36h is shorter than --ttl 2d"},
		{"--retain -1h", 2, "shorter than --ttl"},
		{"--retain-open 30d", 2, "needs --retain"},
		{"--retain 30d --retain-open 1h", 2, "--retain-open 1h is shorter"},
		{"ORDERD_RETAIN=30", 2, "such as 90m, 72h or 30d"},
		{"--cors-origin app.example.com", 2, "such as https://"},
		{"--cors-origin https://u:hunter2@app.example.com", 2, "--cors-origin"},
		{"demo --addr unix:s", 2, "HOST:PORT"},
		{"--ttl 0", 2, "at least 1ms"},
		{"ORDERD_TTL=soon", 2, "ORDERD_TTL"},
		{"--addr 8080", 2, "HOST:PORT"},
		{"--addr 127.0.0.1:99999", 2, "HOST:PORT"},
		{"--log-level loud", 2, "debug, info"},
		{"--log-format xml", 2, "json or text"},
		{"--tls-cert a.pem", 2, "both"},
		{"--addr 127.0.0.1:0 --db :memory:", 2, "name of a file"},
		{"--addr 127.0.0.1:0 --db postgress://u:hunter2@127.0.0.1/d", 2, "postgres:// URL"},
		{"postgres://u:hunter2@127.0.0.1/d", 2, "not a command"},
		{"backup b.db --db postgres://u:hunter2@127.0.0.1/d", 2, "pg_dump"},
		{"copy other.db", 2, "orderd backup"},
		{"check --body {}", 2, "--url"},
		{"check --id data.id", 2, "--url"},
		{"--tls-cert a.pem --tls-key b.pem", 1, "no such file"},
		{"--addr " + taken.Addr().String(), 1, "choose another --addr"},
		{"--db new.db --addr " + taken.Addr().String(), 1, "choose another --addr"},
		{"token list --db postgres://u:hunter2@127.0.0.1:x/d", 1, "write USER:PASSWORD@HOST"},
		{"--addr unix:orderd.db", 1, "choose another --addr"},
		{"--addr 127.0.0.1:0 --db missing/orderd.db", 1, "folder missing does not exist; create it"},
		{"--db .", 1, "not a file"},
		{"token list --db typo.db", 1, "no database here"},
		{"token add --operator alice", 1, "already has the role client"},
		{"token revoke nothing", 1, "no token has that id"},
		{"backup orderd.db", 1, "already exists"},
		{"backup missing/b.db", 1, "folder"},
	} {
		got := orderd(t, strings.Fields(c.line)...)
		if got.status != c.status || !strings.Contains(got.stderr, c.want) || got.stdout != "" || strings.Contains(got.stderr, "hunter2") {
			t.Errorf("orderd %s: got %+v, want %d and %q", c.line, got, c.status, c.want)
		}
	}
	if left, _ := filepath.Glob("*"); len(left) != 1 {
		t.Errorf("the folder has %v, want only the database", left)
	}
}
