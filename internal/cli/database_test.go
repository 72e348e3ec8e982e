package cli

import (
	"context"
	"io"
	"os"
	"strings"
	"testing"

	"orderd/internal/db"
	"orderd/internal/host"
)

// outcome is what became of a command line that was run without a real server.
type outcome struct {
	status int
	stderr string
	served bool
}

func runWith(t *testing.T, env map[string]string, args ...string) outcome {
	var got outcome
	var stderr strings.Builder
	p := &Program{
		Serve: func(context.Context, Settings) error {
			got.served = true
			return nil
		},
		Open: func(_ context.Context, _ host.Machine, name string, _ func(db.Tx) error) (db.DB, error) {
			t.Errorf("%v opened %q", args, name)
			return nil, os.ErrInvalid
		},
		Machine: host.Real(),
		Getenv:  func(name string) string { return env[name] },
		Stdout:  io.Discard,
		Stderr:  &stderr,
	}
	for name, value := range env {
		p.Environ = append(p.Environ, name+"="+value)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel() // which leaves the collector alone
	got.status = Main(ctx, args, p)
	got.stderr = stderr.String()
	return got
}

func TestLibpqKeywordsAreNotTakenForAFile(t *testing.T) {
	t.Chdir(t.TempDir())
	commands := []string{"serve --must-exist", "token add alice", "destination list", "backup b.db", "restore b.db"}
	for _, name := range []string{
		"host=127.0.0.1 dbname=orders", "dbname=orders", "service=orders", " host = 127.0.0.1", `"host=127.0.0.1"`,
		"connect_timeout=5 host=/run/postgresql", "user=u password='hunter2 x'", "Host=127.0.0.1;Password=hunter2",
	} {
		for _, command := range commands {
			got := runWith(t, map[string]string{"ORDERD_DB": name}, strings.Fields(command)...)
			if got.status != 2 || !strings.Contains(got.stderr, "postgres://USER:PASSWORD@HOST:PORT/DBNAME") || strings.Contains(got.stderr, "hunter2") {
				t.Errorf("%s, with %q: got %+v", command, name, got)
			}
		}
	}
}

func TestAFileMayHaveAnEqualsSignInItsName(t *testing.T) {
	t.Chdir(t.TempDir())
	const existing = "host=127.0.0.1 dbname=orders"
	if err := os.WriteFile(existing, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{existing, "year=2026.db", "data/host=a/orderd.db", "./host=a"} {
		if got := runWith(t, nil, "--must-exist", "--db", name); !got.served {
			t.Errorf("%q: got %+v", name, got)
		}
	}
}

func TestAnIgnoredPostgresURLIsWarnedOfWithoutItsValue(t *testing.T) {
	const url = "postgres://u:hunter2@127.0.0.1/orders"
	for _, c := range []struct {
		name, value, db string
		warns           bool
	}{
		{"DATABASE_URL", url, "orderd.db", true},
		{"ORDERD_DATABASE_URL", url, "orderd.db", true},
		{"ORDERD_URL", "postgresql://u:hunter2@127.0.0.1/orders", "orderd.db", true},
		{"ORDERD_DSN", `"postgresql+psycopg://u:hunter2@127.0.0.1/orders"`, "orderd.db", true},
		{"DATABASE_URL", url, url, false},
		{"DATABASE_URL", "mysql://127.0.0.1/orders", "orderd.db", false},
		{"OTHER_URL", url, "orderd.db", false},
		{"ORDERD_DB", url, "orderd.db", false},
		{"ORDERD_TEST_POSTGRES", url, "orderd.db", false},
	} {
		got := runWith(t, map[string]string{c.name: c.value}, "--must-exist", "--db", c.db)
		if !got.served || strings.Contains(got.stderr, "hunter2") || (got.stderr != "") != c.warns {
			t.Errorf("%+v: got %+v", c, got)
		}
		for _, want := range []string{`"level":"warn"`, c.name, "set ORDERD_DB"} {
			if c.warns && !strings.Contains(got.stderr, want) {
				t.Errorf("%+v: %s lacks %s", c, got.stderr, want)
			}
		}
	}
}
