//go:build unix

package e2e

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"orderd/internal/testutil/pgtest"
)

// buildShop copies the Go example's package into a new module, next to a service
// that uses it. It returns the folder with that service's binary, ./shop.
func buildShop(t *testing.T) string {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/refunds")))
	must(t, os.CopyFS(filepath.Join(dir, "idempotent"), os.DirFS("../examples/go/idempotent")))
	// These versions are in the module cache, so the build needs no network.
	module := strings.Replace(readFile(t, "../go.mod"), "module orderd", "module shop", 1)
	must(t, os.WriteFile(filepath.Join(dir, "go.mod"), []byte(module), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "go.sum"), []byte(readFile(t, "../go.sum")), 0o600))
	output(t, shell(t, dir, "go build -o shop . && go test -vet=off ./idempotent", "GOPROXY=off", "GOWORK=off"))
	return dir
}

// unusedAddress is for a server that must come back on the same port.
func unusedAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	must(t, listener.Close())
	return listener.Addr().String()
}

func TestTheGoPackagePassesTheCheckInAnotherModule(t *testing.T) {
	if testing.Short() {
		t.Skip("builds and kills a service")
	}
	t.Parallel()
	dir := buildShop(t)

	check := func(t *testing.T, database string, instances int) {
		output(t, shell(t, dir, "./shop create", "SHOP_DB="+database))
		cmd := orderd(t, "check", "-H", "X-User: alice", "--other-client-header", "X-User: bob",
			"--body", `{"cents":500}`, "--other-body", `{"cents":900}`, "--invalid-body", `{"cents":0}`,
			"--window", "5s", "--count", "./shop count")
		var addr string
		for range instances {
			addr = unusedAddress(t)
			cmd.Args = append(cmd.Args, "--url", "http://"+addr+"/payments/p7/refunds", "--run", "./shop --window 5s serve "+addr)
		}
		cmd.Args = append(cmd.Args, "--other-url", "http://"+addr+"/payments/p8/refunds")
		cmd.Dir = dir
		cmd.Env = append(os.Environ(), "SHOP_DB="+database)
		report := output(t, cmd)
		if !strings.Contains(report, "15 pass") {
			t.Error(report)
		}
	}
	t.Run("SQLite", func(t *testing.T) {
		t.Parallel()
		check(t, "shop.db?_pragma=busy_timeout(10000)&_pragma=journal_mode(WAL)", 1)
	})
	t.Run("two instances on PostgreSQL", func(t *testing.T) {
		t.Parallel()
		check(t, pgtest.URL(t), 2)
	})
}
