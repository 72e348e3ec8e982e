package postgres

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"

	"orderd/internal/db"
	"orderd/internal/testutil/pgtest"
)

func TestMain(m *testing.M) {
	pgtest.Announce("orderd/internal/db/postgres")
	os.Exit(m.Run())
}

func mustOpen(t *testing.T, url string) *DB {
	t.Helper()
	d, err := Open(t.Context(), url, true)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func TestServersMayMigrateAtTheSameTime(t *testing.T) {
	url := pgtest.URL(t)
	var all sync.WaitGroup
	for range 6 {
		all.Go(func() {
			d, err := Open(t.Context(), url, true)
			if err == nil {
				err = errors.Join(d.Health(), d.Close())
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
}

func TestANewerOrForeignDatabaseIsRefused(t *testing.T) {
	for want, setUp := range map[string]string{
		"another program's":                          `CREATE TABLE orders (v int)`,
		fmt.Sprintf("format %d, newer", db.Format+1): fmt.Sprintf(`CREATE TABLE orderd_format AS SELECT %d AS format`, db.Format+1),
	} {
		url := pgtest.URL(t)
		pgtest.Exec(t, pgtest.Connect(t, url), setUp)
		if _, err := Open(t.Context(), url, true); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestSettingsCannotWeakenACommit(t *testing.T) {
	for given, want := range map[string]string{"off": "on", "local": "on", "remote_write": "on", "remote_apply": "remote_apply"} {
		d := mustOpen(t, pgtest.URL(t)+"&synchronous_commit="+given+"&options=-cdefault_transaction_isolation%3Dserializable")
		var got string
		err := d.Write(func(tx db.Tx) error {
			return tx.QueryRow(`SELECT current_setting('synchronous_commit') || ', ' || current_setting('transaction_isolation')`).Scan(&got)
		})
		if got != want+", read committed" {
			t.Errorf("%s: got %q, %v", given, got, err)
		}
	}
}

func TestPasswordsStayOutOfErrors(t *testing.T) {
	for _, rest := range []string{
		"u:hunter2@127.0.0.1:1/d", "u:hunter2@127.0.0.1:x/d", "u:hunter2%zz@127.0.0.1:1/d", "u:x@hunter2@127.0.0.1:1/d",
		"127.0.0.1:1/hunter2@127.0.0.1/d", "127.0.0.1:1/d?password=hunter2", "127.0.0.1:1/d?password=hunter2&sslmode=x",
	} {
		if _, err := Open(t.Context(), "postgres://"+rest, true); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", rest, err)
		}
	}
}

func TestAFailedStatementSticksEvenIfIgnored(t *testing.T) {
	d := mustOpen(t, pgtest.URL(t))
	err := d.Write(func(tx db.Tx) error {
		_ = tx.QueryRow(`INSERT INTO closures VALUES ('a'), ('a') RETURNING name`).Scan(new(string))
		_ = tx.Exec(`INSERT INTO closures VALUES ('b')`)
		return nil
	})
	if sqlState(err) != "23505" || errors.Is(err, db.ErrUnavailable) {
		t.Errorf("got %v, want the unique violation", err)
	}
	if err := d.QueryRow(`SELECT name FROM closures`).Scan(new(string)); !errors.Is(err, db.ErrNoRows) {
		t.Errorf("got %v, want no rows", err)
	}
}

func TestAnUnknownParameterIsNamed(t *testing.T) {
	_, err := Open(t.Context(), pgtest.URL(t)+"&ssl_mode=disable", true)
	if err == nil || !strings.Contains(err.Error(), `"ssl_mode"`) || !strings.Contains(err.Error(), "spelling") || strings.Contains(err.Error(), "standby") {
		t.Errorf("got %v", err)
	}
}

func TestPoolMaxConnsBoundsAllOfAServersConnections(t *testing.T) {
	for _, most := range []int32{1, 2, 3, 7} {
		d := mustOpen(t, fmt.Sprint(pgtest.URL(t), "&pool_max_conns=", most))
		var all sync.WaitGroup
		for i := range 30 {
			all.Go(func() {
				key := fmt.Sprint(i)
				if err := errors.Join(d.Write(claim(key)), d.Batch(1, 0, claim(key+"!")), d.QueryRow(`SELECT 1`).Scan(new(int))); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
		allowed := d.writers.conns.Stat().MaxConns()
		if d.readers != d.writers {
			allowed += d.readers.conns.Stat().MaxConns()
		}
		if allowed != most {
			t.Errorf("%d connections are allowed, want %d", allowed, most)
		}
	}
}

func TestAReaderWaitsOnlyForWritersThatMayHoldALowerID(t *testing.T) {
	d := mustOpen(t, pgtest.URL(t))
	add := func(tx db.Tx) error {
		return tx.QueryRow(`INSERT INTO events (type, client_id, object_id, created_at, data)
			VALUES ('t', 1, 'o', 0, '') RETURNING id`).Scan(new(int64))
	}
	settled := func(after, newest, want int64) {
		t.Helper()
		if got, err := d.Settled(after, newest); got != want {
			t.Errorf("Settled(%d, %d) is %d, want %d: %v", after, newest, got, want, err)
		}
	}
	// The ids pass the point where the number in a lock's key wraps.
	const first = 1<<31 - 1
	err := d.Write(func(tx db.Tx) error {
		return errors.Join(tx.Exec(`SELECT setval('events_id_seq', $1)`, first-1), add(tx))
	})
	err = errors.Join(err, d.Write(func(tx db.Tx) error {
		err := errors.Join(tx.Exec(`SET LOCAL idle_in_transaction_session_timeout = 0`), add(tx))
		settled(0, first, first)
		err = errors.Join(err, d.Write(add))
		settled(0, first+2, first)
		return err
	}))
	settled(first, first+2, first+2)
	if err != nil {
		t.Fatal(err)
	}
}
