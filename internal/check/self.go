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
func runOnOrderd(ctx context.Context, skip []string, progress Progress) (_ Report, err error) {
	binary, err := os.Executable()
	if err != nil {
		return Report{}, err
	}
	dir, err := os.MkdirTemp("", "orderd-check-")
	if err != nil {
		return Report{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	file := filepath.Join(dir, "orderd.db")
	orderd := func(args ...string) *exec.Cmd {
		cmd := exec.Command(binary, append(args, "--db", file)...)
		// The user's own settings are for another deployment.
		cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "ORDERD_") })
		return cmd
	}
	var clients []string
	for _, name := range []string{"first", "second"} {
		var stderr tail
		cmd := orderd("token", "add", name)
		cmd.Stderr = &stderr
		token, err := cmd.Output()
		if ctx.Err() != nil {
			return Report{}, errInterrupted
		}
		if err != nil {
			return Report{}, fmt.Errorf("making a throwaway database: %w: %s", err, &stderr)
		}
		clients = append(clients, "Authorization: Bearer "+strings.TrimSpace(string(token)))
	}
	addr, err := freeAddress()
	if err != nil {
		return Report{}, err
	}

	const order = `{"instrument":"US0378331005","side":"buy","amount":"%s","currency":"EUR","metadata":{"ref":1}}`
	c := newChecker(Target{
		URLs: []string{"http://" + addr + "/orders"}, Method: http.MethodPost, Headers: clients[:1], OtherClient: clients[1:],
		Body: fmt.Sprintf(order, "100.00"), OtherBody: fmt.Sprintf(order, "200.00"), InvalidBody: fmt.Sprintf(order, "-1"),
		OtherURL: "http://" + addr + "/withdrawals", OtherURLBody: `{"amount":"100.00","currency":"EUR"}`,
		KeyHeader: keyHeader, ID: idPath, OptionalField: "limit_price", Window: selfWindow, Patience: patience, Skip: skip,
	})
	c.count = func(ctx context.Context) (int, error) { return countOrders(ctx, file) }
	serve := func() *exec.Cmd { return orderd("serve", "--addr", addr, "--ttl", selfWindow.String()) }
	c.servers = []*server{{urls: c.URLs, command: serve}}
	report, err := c.run(ctx, progress)
	report.Unseen = nil // on SQLite there is no second instance
	return report, err
}

// freeAddress is chosen here, since the server must come back on the same port.
func freeAddress() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

// countOrders keeps no connection open: one would spare orderd its recovery
// after a kill.
func countOrders(ctx context.Context, file string) (n int, err error) {
	db, err := sql.Open("sqlite", "file:"+url.PathEscape(file)+"?mode=ro&_pragma=busy_timeout(5000)")
	if err != nil {
		return 0, err
	}
	defer db.Close()
	err = db.QueryRowContext(ctx, "SELECT count(*) FROM orders").Scan(&n)
	return n, err
}
