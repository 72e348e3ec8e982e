package postgres

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"orderd/internal/db"
	"orderd/internal/pgtest"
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
		_, _ = tx.Change(`INSERT INTO closures VALUES ('a'), ('a')`)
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
				if err := errors.Join(d.Write(claim(key)), d.WriteFor(1, claim(key+"!")), d.QueryRow(`SELECT 1`).Scan(new(int))); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
		allowed := d.writers.Stat().MaxConns()
		if d.readers != d.writers {
			allowed += d.readers.Stat().MaxConns()
		}
		if allowed != most {
			t.Errorf("%d connections are allowed, want %d", allowed, most)
		}
	}
}

func TestAReaderWaitsOnlyForWritersThatMayHoldALowerID(t *testing.T) {
	d := mustOpen(t, pgtest.URL(t))
	add := func(tx db.Tx) error {
		_, err := tx.Change(`INSERT INTO events (type, client_id, object_id, created_at, data) VALUES ('t', 1, 'o', 0, '')`)
		return err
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

func TestACopyCarriesOnItsSourcesSteadyClock(t *testing.T) {
	for _, ahead := range []time.Duration{0, 48 * time.Hour, -48 * time.Hour} {
		url, steady := pgtest.URL(t), db.Time(time.Now().UnixMilli()).Add(ahead)
		if _, err := Copy(t.Context(), mustOpen(t, pgtest.URL(t)), db.Moment{Wall: steady, Steady: steady}, url, nil); err != nil {
			t.Fatal(err)
		}
		var now db.Moment
		if err := mustOpen(t, url).Write(func(tx db.Tx) error { now = tx.Now(); return nil }); err != nil {
			t.Fatal(err)
		}
		if offset := time.Duration(now.Offset()) * time.Millisecond; offset.Round(time.Hour) != ahead || (now.Steady-steady)/3600_000 != 0 {
			t.Errorf("from %d, %s ahead, the clock goes on at %+v", steady, ahead, now)
		}
	}
}

func TestAServerThatRunsAlreadyTakesOnTheClockOfACopy(t *testing.T) {
	source, url := mustOpen(t, pgtest.URL(t)), pgtest.URL(t)
	if err := source.Write(func(tx db.Tx) error { return tx.Exec(`INSERT INTO clients (name, role) VALUES ('a', 'client')`) }); err != nil {
		t.Fatal(err)
	}
	replayer, writer := mustOpen(t, url), mustOpen(t, url)
	if err := errors.Join(replayer.Health(), writer.Health()); err != nil {
		t.Fatal(err)
	}
	steady := db.Time(time.Date(1977, 1, 1, 0, 0, 0, 0, time.UTC).UnixMilli())
	if _, err := Copy(t.Context(), source, db.Moment{Steady: steady}, url, func(string, int64, int64) {}); err != nil {
		t.Fatal(err)
	}
	var now db.Moment
	if err := writer.Write(func(tx db.Tx) error { now = tx.Now(); return nil }); err != nil {
		t.Fatal(err)
	}
	for _, wall := range []db.Time{now.Wall, replayer.Wall(steady)} {
		if time.Since(time.UnixMilli(int64(wall))).Abs() > time.Hour {
			t.Errorf("the time is given as %s", wall.RFC3339())
		}
	}
}

func TestACopyCarriesTablesAndSequencesThatItDoesNotKnow(t *testing.T) {
	from, to := pgtest.URL(t), pgtest.URL(t)
	source, dest := mustOpen(t, from), mustOpen(t, to)
	const create = `CREATE TABLE novel (gone text, name text, n bigint GENERATED BY DEFAULT AS IDENTITY); ALTER TABLE novel DROP gone;`
	pgtest.Exec(t, pgtest.Connect(t, from), create+`INSERT INTO novel VALUES ('a', 7)`)
	pgtest.Exec(t, pgtest.Connect(t, to), create)
	if _, err := Copy(t.Context(), source, db.Moment{}, to, func(string, int64, int64) {}); err != nil {
		t.Fatal(err)
	}
	var got string
	err := dest.Write(func(tx db.Tx) error {
		_ = tx.Exec(`INSERT INTO novel VALUES ('b')`)
		return tx.QueryRow(`SELECT string_agg(name || n, ' ' ORDER BY n) FROM novel`).Scan(&got)
	})
	if got != "a7 b8" {
		t.Errorf("got %q, %v", got, err)
	}
}
