//go:build unix

package e2e

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

// throughPgBouncer is the database's URL by way of a stock PgBouncer, whose
// sessions start with the worst defaults.
func throughPgBouncer(t *testing.T, database, mode string) string {
	binary, err := exec.LookPath("pgbouncer")
	if err != nil {
		binary, err = exec.LookPath("/usr/sbin/pgbouncer")
	}
	if err != nil && os.Getenv("ORDERD_TEST_TOOLS_REQUIRED") == "" {
		t.Skip("pgbouncer is not installed")
	}
	must(t, err)
	u, err := url.Parse(database)
	must(t, err)
	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	free.Close()

	dir, err := os.MkdirTemp("", "orderd-pgbouncer-") // where another user can reach it
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	must(t, os.Chmod(dir, 0o755))
	config := filepath.Join(dir, "pgbouncer.ini")
	must(t, os.WriteFile(config, fmt.Appendf(nil, `[databases]
%s = host=%s port=%s user=%s connect_query='SET default_transaction_isolation = "repeatable read"; SET lock_timeout = 1'
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = %s
default_pool_size = 50
server_reset_query = DEALLOCATE ALL
`, u.Path[1:], u.Hostname(), u.Port(), u.User.Username(), free.Addr().(*net.TCPAddr).Port, mode), 0o644))
	cmd := exec.Command(binary, config)
	if os.Geteuid() == 0 { // as which it refuses to run
		cmd.Args = append(cmd.Args, "-u", "nobody")
	}
	must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	u.Host = free.Addr().String()
	apitest.Eventually(t, "PgBouncer listens", func() bool {
		conn, err := net.Dial("tcp", u.Host)
		return err == nil && conn.Close() == nil
	})
	return u.String()
}

func TestThePromiseHoldsThroughPgBouncer(t *testing.T) {
	for mode, parameter := range map[string]string{"session": "", "transaction": "&default_query_exec_mode=exec"} {
		t.Run(mode, func(t *testing.T) {
			direct := pgtest.URL(t)
			d := deploySQLite(t)
			pooled := throughPgBouncer(t, direct, mode) + parameter
			output(t, orderd(t, "copy", "--db", d.db, pooled))
			d.db = pooled
			output(t, orderd(t, "destination", "add", "--db", d.db, "--from", "now", "nowhere", "http://127.0.0.1:1"))
			output(t, orderd(t, "destination", "remove", "--db", d.db, "nowhere"))
			a, b := d.serve(), d.serve()
			stop := d.load(a, b)
			d.awaitAcks(200)
			stop()
			d.audit(a)
			order := a.client.Post("/orders", "k", `{"client_order_id":"a",`+apitest.Order[1:]).WantFirst(201)
			b.client.Post(order.Location()+"/cancel", "c", "").WantFirst(200)
			for _, path := range []string{"/orders?status=cancelled", "/orders?client_order_id=a", "/events?cursor=now", "/events"} {
				a.client.Get(path).Want(200)
			}

			// An order that queues behind a closing must see it.
			closing := pgtest.Connect(t, direct)
			pgtest.Exec(t, closing, `BEGIN; SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext('state'));
				INSERT INTO closures VALUES ('market')`)
			late := inBackground(func() apitest.Answer { return a.client.Post("/orders", "late", apitest.Order) })
			apitest.Eventually(t, "the order waits by itself", func() bool {
				return len(late) > 0 || closing.QueryRow(t.Context(), `SELECT 1 FROM pg_locks
					WHERE classid = hashtext(current_schema())::oid AND waitstart < clock_timestamp() - interval '100ms'`).Scan(new(int)) == nil
			})
			pgtest.Exec(t, closing, `COMMIT`)
			(<-late).WantProblem(422, "market_closed")
		})
	}
}

func TestAPoolerInTransactionModeIsNamedWithItsRemedy(t *testing.T) {
	pooled := throughPgBouncer(t, pgtest.URL(t), "transaction")
	_ = orderd(t, "token", "add", "alice", "--db", pooled).Run() // which leaves its statements in the pool's session
	wantFailure(t, orderd(t, "token", "add", "bob", "--db", pooled), "default_query_exec_mode=exec")
}
