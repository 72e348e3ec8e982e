package check

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	_ "modernc.org/sqlite" // to count the orders without asking orderd
)

// selfWindow is short, since the check waits for a key to expire.
const selfWindow = 2 * time.Second

// runOnOrderd runs this program's server as a child, on a throwaway database.
func runOnOrderd(ctx context.Context, skip []string, progress Progress) (Report, error) {
	binary, err := os.Executable()
	if err != nil {
		return Report{}, err
	}
	dir, err := os.MkdirTemp("", "orderd-check-")
	if err != nil {
		return Report{}, err
	}
	o := throwaway{binary: binary, file: filepath.Join(dir, "orderd.db")}
	report, runErr := o.run(ctx, skip, progress)
	removeErr := os.RemoveAll(dir)
	return report, errors.Join(runErr, removeErr)
}

// throwaway is an orderd with a database of its own.
type throwaway struct{ binary, file string }

func (o throwaway) run(ctx context.Context, skip []string, progress Progress) (Report, error) {
	first, err := o.addClient(ctx, "first")
	if err != nil {
		return Report{}, err
	}
	second, err := o.addClient(ctx, "second")
	if err != nil {
		return Report{}, err
	}
	addr, err := freeAddress()
	if err != nil {
		return Report{}, err
	}

	const order = `{"instrument":"US0378331005","side":"buy","amount":"%s","currency":"EUR","metadata":{"ref":1}}`
	c := newChecker(Target{
		URLs:          []string{"http://" + addr + "/orders"},
		Method:        http.MethodPost,
		Headers:       []string{first},
		OtherClient:   []string{second},
		Body:          fmt.Sprintf(order, "100.00"),
		OtherBody:     fmt.Sprintf(order, "200.00"),
		InvalidBody:   fmt.Sprintf(order, "-1"),
		OtherURL:      "http://" + addr + "/withdrawals",
		OtherURLBody:  `{"amount":"100.00","currency":"EUR"}`,
		KeyHeader:     keyHeader,
		ID:            idPath,
		OptionalField: "limit_price",
		Window:        selfWindow,
		Patience:      patience,
		Skip:          skip,
	})
	c.count = o.countOrders
	serve := func() *exec.Cmd { return o.command("serve", "--addr", addr, "--ttl", selfWindow.String()) }
	c.servers = []*server{{urls: c.URLs, command: serve}}
	report, err := c.run(ctx, progress)
	report.Unseen = nil // on SQLite there is no second instance
	return report, err
}

func (o throwaway) command(args ...string) *exec.Cmd {
	cmd := exec.Command(o.binary, append(args, "--db", o.file)...)
	// The user's own settings are for another deployment.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "ORDERD_") })
	return cmd
}

// addClient makes a client, and returns its Authorization header.
func (o throwaway) addClient(ctx context.Context, name string) (string, error) {
	var stderr tail
	cmd := o.command("token", "add", name)
	cmd.Stderr = &stderr
	token, err := cmd.Output()
	if ctx.Err() != nil {
		return "", errInterrupted
	}
	if err != nil {
		return "", fmt.Errorf("making a throwaway database: %w: %s", err, &stderr)
	}
	return "Authorization: Bearer " + strings.TrimSpace(string(token)), nil
}

// freeAddress finds an unused port. Port 0 would not do, since a server that is killed
// must come back on the same one.
func freeAddress() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	addr := l.Addr().String()
	return addr, l.Close()
}

// countOrders keeps no connection open: one would spare orderd its recovery
// after a kill.
func (o throwaway) countOrders(ctx context.Context) (int, error) {
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(o.file)+"?mode=ro&_pragma=busy_timeout(5000)")
	if err != nil {
		return 0, err
	}
	defer db.Close()
	var n int
	err = db.QueryRowContext(ctx, "SELECT count(*) FROM orders").Scan(&n)
	return n, err
}
