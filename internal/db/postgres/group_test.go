package postgres

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"orderd/internal/db"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

var errTaken, errRefused = errors.New("taken"), errors.New("refused")

func claim(keys ...string) write {
	return func(tx db.Tx) error {
		for _, key := range keys {
			claimed, err := tx.ExecChanged(`INSERT INTO closures VALUES ($1) ON CONFLICT DO NOTHING`, key)
			if err != nil {
				return err
			}
			if !claimed {
				return errTaken
			}
		}
		return nil
	}
}

func then(first, second write) write {
	return func(tx db.Tx) error { return errors.Join(first(tx), second(tx)) }
}

func unlessClosed(gate string) write {
	return func(tx db.Tx) error {
		closed, err := tx.LockedExists("gates", `SELECT 1 FROM closures WHERE name = $1`, gate)
		if closed {
			return errRefused
		}
		return err
	}
}

// queue opens a database whose groups do not start, and queues the writes in
// their order. run then sends them as one group, and returns their results.
func queue(t *testing.T, url string, writes ...write) (d *DB, run func() []error) {
	d, err := openWithoutGroups(t.Context(), url, true)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	d.grouped.Timeout = 0
	results := make([]error, len(writes))
	var all sync.WaitGroup
	for i, w := range writes {
		all.Go(func() { results[i] = d.Batch(1, 0, w) })
		apitest.Eventually(t, "the write is queued", func() bool { return d.Stats().Waiting > i })
	}
	return d, func() []error {
		d.grouped.AddWorker(d.runGroup)
		all.Wait()
		return results
	}
}

func wantResults(t *testing.T, got []error, want ...string) {
	t.Helper()
	for i, err := range got {
		if text := fmt.Sprint(err); !strings.Contains(text, want[i]) || errors.Is(err, db.ErrUnavailable) {
			t.Errorf("write %d: got %v, want %s", i, err, want[i])
		}
	}
}

func wantKeys(t *testing.T, d *DB, want string) {
	t.Helper()
	var got string
	if err := d.QueryRow(`SELECT string_agg(name, ' ' ORDER BY name) FROM closures`).Scan(&got); got != want {
		t.Errorf("the table has %q, want %q: %v", got, want, err)
	}
}

const ok = "<nil>"

func TestWaitingWritesShareOneCommit(t *testing.T) {
	d, run := queue(t, pgtest.URL(t), then(unlessClosed("x"), claim("a")), then(unlessClosed("x"), claim("b")), claim("c"))
	wantResults(t, run(), ok, ok, ok)
	wantKeys(t, d, "a b c")
	if got := d.Stats(); got.Writes != 3 || got.Commits != 1 {
		t.Errorf("got %+v", got)
	}
}

func TestOneWritesFateTouchesNoOtherInItsGroup(t *testing.T) {
	url := pgtest.URL(t)
	if err := mustOpen(t, url).Write(claim("closed")); err != nil {
		t.Fatal(err)
	}
	d, run := queue(t, url,
		then(unlessClosed("closed"), claim("a")),
		claim("a"), // must not lose to the one that is refused
		then(claim("refused too"), unlessClosed("closed")),
		then(claim("refused in Go"), func(db.Tx) error { return errRefused }),
		then(claim("panicked"), func(db.Tx) error { panic("boom") }),
		then(claim("reads"), func(tx db.Tx) error { return tx.QueryRow(`SELECT 1`).Scan(new(int)) }),
		then(claim("failed"), func(tx db.Tx) error { return tx.Exec(`INSERT INTO closures VALUES ('closed')`) }),
		then(unlessClosed("open"), claim("b")),
		claim("duplicate", "b"),
	)
	wantResults(t, run(), "refused", ok, "refused", "refused", "boom", ok, "23505", ok, "taken")
	wantKeys(t, d, "a b closed reads")
}

func TestManyErrorsInAGroupFailOnlyTheirOwnWrites(t *testing.T) {
	fail := func(tx db.Tx) error { return tx.Exec(`INSERT INTO closures VALUES (NULL)`) }
	d, run := queue(t, pgtest.URL(t), fail, claim("a"), fail, fail, fail, claim("b"), func(tx db.Tx) error { return tx.Exec(`NONSENSE`) })
	wantResults(t, run(), "23502", ok, "23502", "23502", "23502", ok, "42601")
	wantKeys(t, d, "a b")
}

func TestAWriteThatCannotScanOrPanicsTouchesNoOtherInItsGroup(t *testing.T) {
	badScan := func(tx db.Tx) error { return tx.QueryRow(`SELECT 'text'`).Scan(new(int)) }
	d, run := queue(t, pgtest.URL(t), claim("a"), badScan, func(db.Tx) error { panic("boom") }, claim("b"))
	wantResults(t, run(), ok, "scan", "boom", ok)
	wantKeys(t, d, "a b")
}

func TestACommitThatIsRefusedFailsOnlyTheWriteAtFault(t *testing.T) {
	url := pgtest.URL(t)
	d, run := queue(t, url, claim("a"), then(claim("b"), func(tx db.Tx) error { return tx.Exec(`INSERT INTO late VALUES (1), (1)`) }))
	pgtest.Exec(t, pgtest.Connect(t, url), `CREATE TABLE late (v int UNIQUE INITIALLY DEFERRED)`)
	wantResults(t, run(), ok, "23505")
	wantKeys(t, d, "a")
}

func TestAKeyThatIsHeldElsewhereHoldsUpNoOtherInItsGroup(t *testing.T) {
	url := pgtest.URL(t)
	d, run := queue(t, url, claim("a"), claim("held"), claim("b"))
	rival := pgtest.Connect(t, url)
	pgtest.Exec(t, rival, `BEGIN; INSERT INTO closures VALUES ('held')`)
	results := make(chan []error)
	go func() { results <- run() }()
	apitest.Eventually(t, "the others have committed", func() bool { return d.Stats().Writes == 2 })
	pgtest.Exec(t, rival, `COMMIT`)
	wantResults(t, <-results, ok, "taken", ok)
}

func TestGroupsThatHoldEachOthersKeysDoNotDeadlock(t *testing.T) {
	url := pgtest.URL(t)
	// Each group takes its first key, and waits until the other has taken its own.
	meet := func(tx db.Tx) error { return tx.Exec(`SELECT meet()`) }
	// Were it left to PostgreSQL to notice, the writes would time out first.
	a, runA := queue(t, url+"&deadlock_timeout=1min", then(claim("1"), meet), claim("2"))
	_, runB := queue(t, url+"&deadlock_timeout=1min", then(claim("2"), meet), claim("1"))
	pgtest.Exec(t, pgtest.Connect(t, url), `CREATE SEQUENCE met; CREATE FUNCTION meet() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
		PERFORM nextval('met'); WHILE (SELECT last_value FROM met) < 2 LOOP PERFORM pg_sleep(0.001); END LOOP; END $$`)
	fromB := make(chan []error)
	go func() { fromB <- runB() }()
	first, second := runA(), <-fromB
	for key, results := range [][]error{{first[0], second[1]}, {first[1], second[0]}} {
		if !slices.Contains(results, nil) || !slices.ContainsFunc(results, func(err error) bool { return errors.Is(err, errTaken) }) {
			t.Errorf("key %d: got %v, want a winner and a loser", key+1, results)
		}
	}
	wantKeys(t, a, "1 2")
}

func TestAGroupThatQueuesBehindAClosingSeesItWhateverTheDefaults(t *testing.T) {
	url := pgtest.URL(t)
	d, run := queue(t, url+"&default_transaction_isolation=repeatable%20read&lock_timeout=1ms", then(unlessClosed("market"), claim("order")))
	closing := pgtest.Connect(t, url)
	pgtest.Exec(t, closing, `BEGIN; SELECT pg_advisory_xact_lock(hashtext(current_schema()), hashtext('gates')); INSERT INTO closures VALUES ('market')`)
	results := make(chan []error)
	go func() { results <- run() }()
	apitest.Eventually(t, "the write waits by itself", func() bool {
		return d.QueryRow(`SELECT pid FROM pg_locks -- for longer than a group would
			WHERE classid = hashtext(current_schema())::oid AND waitstart < clock_timestamp() - interval '100ms'`).Scan(new(int)) == nil
	})
	pgtest.Exec(t, closing, `COMMIT`)
	wantResults(t, <-results, "refused")
}

func TestOneLookUpsErrorTouchesNoOther(t *testing.T) {
	d := mustOpen(t, pgtest.URL(t))
	var all sync.WaitGroup
	for i := range int64(200) {
		all.Go(func() {
			if i%7 == 0 && d.QueryRow(`SELECT 'text'`).Scan(new(int)) == nil {
				t.Error("text was scanned into a number")
			}
			var got int64
			err := d.QueryRow(`SELECT 12 / $1::bigint`, i%4).Scan(&got)
			if i%4 == 0 && sqlState(err) != "22012" || i%4 != 0 && (err != nil || got != 12/(i%4)) {
				t.Errorf("12 / %d: got %d, %v", i%4, got, err)
			}
		})
	}
	all.Wait()
}

func TestAGroupEndsAtItsLimitInBytes(t *testing.T) {
	large := func(tx db.Tx) error {
		return tx.Exec(`SELECT length($1)`, db.JSON(strings.Repeat("x", maxGroupBytes/2)))
	}
	d, run := queue(t, pgtest.URL(t), large, large, large, large, claim("a"), claim("b"))
	wantResults(t, run(), ok, ok, ok, ok, ok, ok)
	if got := d.Stats(); got.Commits != 3 {
		t.Errorf("got %+v, want 3 commits", got)
	}
}

func TestAClientDoesNotWaitBehindAnothersFlood(t *testing.T) {
	for name, each := range map[string]write{
		"large": func(tx db.Tx) error { return tx.Exec(`SELECT length($1)`, strings.Repeat("x", maxGroupBytes)) },
		"alone": func(tx db.Tx) error { return tx.Lock("a") },
	} {
		d, _ := queue(t, pgtest.URL(t)+"&pool_max_conns=3") // of which one is for writes that run alone
		d.solo.Timeout = 0
		var all sync.WaitGroup
		held, release := make(chan struct{}), make(chan struct{})
		if name == "alone" {
			d.grouped.AddWorker(d.runGroup)
			all.Go(func() { _ = d.solo.Do(func(db.Tx) error { close(held); <-release; return nil }) })
			<-held
		}
		var ahead uint64
		for i, client := range append(slices.Repeat([]int64{1}, 10), 2) {
			all.Go(func() {
				if err := d.Batch(client, 0, func(tx db.Tx) error {
					if client == 2 {
						ahead = d.Stats().Commits
					}
					return each(tx)
				}); err != nil {
					t.Error(err)
				}
			})
			apitest.Eventually(t, "the write is queued", func() bool {
				return d.solo.Waiting() > i || name == "large" && d.grouped.Waiting() > i
			})
		}
		if close(release); name == "large" {
			d.grouped.AddWorker(d.runGroup)
		}
		if all.Wait(); ahead > 3 {
			t.Errorf("%s: it waited for %d commits", name, ahead)
		}
	}
}
