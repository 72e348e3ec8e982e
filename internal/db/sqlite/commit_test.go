package sqlite

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"modernc.org/sqlite"

	"orderd/internal/db"
	"orderd/internal/testutil/apitest"
)

const testSchema = `CREATE TABLE t (v TEXT PRIMARY KEY); CREATE TABLE health_probe (id INTEGER PRIMARY KEY, padding TEXT);
	CREATE TABLE clock (id INTEGER PRIMARY KEY, wall, steady, boot, booted, latest, ttl); CREATE TABLE events (id INTEGER PRIMARY KEY, created_at, clock_offset)`

func options() Options {
	return Options{Schema: testSchema, Now: time.Now, Seed: func(db.Tx) error { return nil }}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustOpen(t *testing.T, path string, opt Options) *DB {
	t.Helper()
	d, err := Open(path, opt)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

func newDB(t *testing.T) *DB {
	t.Parallel()
	return mustOpen(t, filepath.Join(t.TempDir(), "test.db"), options())
}

type writeFunc = func(db.Tx) error

func insert(v string) writeFunc {
	return func(tx db.Tx) error { return tx.Exec(`INSERT INTO t VALUES ($1)`, v) }
}

// then is a write that inserts v and goes on.
func then(v string, rest writeFunc) writeFunc {
	return func(tx db.Tx) error { return errors.Join(insert(v)(tx), rest(tx)) }
}

func wantValues(t *testing.T, r db.Reader, want ...string) {
	t.Helper()
	var got []string
	for row := range r.Query(`SELECT v FROM t ORDER BY v`) {
		var v string
		must(t, row.Scan(&v))
		got = append(got, v)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("the table has %v, want %v", got, want)
	}
}

// hold keeps a commit open, with the writes queued behind it in their order.
func hold(d *DB, writes ...writeFunc) (release func(), results []chan error) {
	held, released := make(chan struct{}), make(chan struct{})
	go d.Write(func(db.Tx) error { close(held); <-released; return nil }) //nolint:errcheck // it only holds
	<-held
	for i, w := range writes {
		result := make(chan error, 1)
		results = append(results, result)
		go func() { result <- d.Batch(1, 0, w) }()
		for d.Stats().Waiting <= i {
			runtime.Gosched()
		}
	}
	return func() { close(released) }, results
}

var errRefused = errors.New("refused")

func TestOneWritesFateTouchesNoOtherInItsCommit(t *testing.T) {
	d := newDB(t)
	release, results := hold(d,
		insert("a"),
		then("refused", func(db.Tx) error { return errRefused }),
		then("failed", insert("a")),
		then("panicked", func(db.Tx) error { panic("boom") }),
		then("unchanged", func(tx db.Tx) error {
			if changed, err := tx.ExecChanged(`DELETE FROM t WHERE v = 'none'`); changed || err != nil {
				return err
			}
			return errRefused
		}),
		func(tx db.Tx) error { _ = insert("a")(tx); _ = insert("after an ignored error")(tx); return nil },
		insert("b"),
	)
	release()
	for i, result := range results {
		if err := <-result; (err == nil) != (i == 0 || i == 6) || errors.Is(err, db.ErrUnavailable) {
			t.Errorf("write %d: got %v", i, err)
		}
	}
	wantValues(t, d, "a", "b")
	if commits := d.Stats().Commits; commits != 1 {
		t.Errorf("%d commits, want 1", commits)
	}
}

func TestAClosingInTheSameCommitStopsTheWritesBehindIt(t *testing.T) {
	d := newDB(t)
	guarded := func(v string) writeFunc {
		return func(tx db.Tx) error {
			closed, err := tx.LockedExists("gate", `SELECT 1 FROM t WHERE v = $1`, "closed")
			if closed {
				return errRefused
			}
			return errors.Join(err, insert(v)(tx))
		}
	}
	release, results := hold(d, guarded("before"), func(tx db.Tx) error { return errors.Join(tx.Lock("gate"), insert("closed")(tx)) }, guarded("after"))
	release()
	for i, want := range []error{nil, nil, errRefused} {
		if err := <-results[i]; !errors.Is(err, want) {
			t.Errorf("write %d: got %v, want %v", i, err, want)
		}
	}
	wantValues(t, d, "before", "closed")
}

func TestNobodyIsAnsweredBeforeTheCommitAndAllFallWithIt(t *testing.T) {
	d := newDB(t)
	release, results := hold(d, insert("a"), insert("a"), func(db.Tx) error { return errRefused })
	committing, verdict := make(chan struct{}), make(chan int32)
	setCommitHook := func(hook sqlite.CommitHookFn) error {
		return d.writer.conn.Raw(func(c any) error {
			c.(sqlite.HookRegisterer).RegisterCommitHook(hook)
			return nil
		})
	}
	must(t, setCommitHook(func() int32 {
		close(committing)
		return <-verdict
	}))
	release()
	<-committing
	wantValues(t, d) // by when an early answer would have arrived
	for i, result := range results {
		if len(result) > 0 {
			t.Errorf("write %d was answered before its commit", i)
		}
	}
	verdict <- 1
	commitErr := <-results[0]
	for _, result := range results[1:] {
		if err := <-result; commitErr == nil || !errors.Is(err, commitErr) {
			t.Errorf("got %v, want the commit's error, %v", err, commitErr)
		}
	}
	must(t, d.Write(func(tx db.Tx) error {
		// Here, since the writer goes on using its connection after it has answered.
		if err := setCommitHook(nil); err != nil {
			return err
		}
		return insert("b")(tx)
	}))
	wantValues(t, d, "b")
}

func TestAfterSQLiteRollsBackOnItsOwnNothingCommitsPiecemeal(t *testing.T) {
	for name, abort := range map[string]string{
		"conflict":  `INSERT OR ROLLBACK INTO t VALUES ('a')`,
		"full disk": `INSERT INTO t VALUES (hex(randomblob(100000)))`,
	} {
		t.Run(name, func(t *testing.T) {
			d := newDB(t)
			must(t, d.Write(func(tx db.Tx) error { return tx.Exec(`PRAGMA max_page_count = 10`) }))
			release, results := hold(d,
				insert("a"),
				func(tx db.Tx) error { _ = tx.Exec(abort); return insert("after the rollback")(tx) },
				insert("next commit"),
			)
			release()
			for i, want := range []error{db.ErrUnavailable, db.ErrUnavailable, nil} {
				if err := <-results[i]; !errors.Is(err, want) {
					t.Errorf("write %d: got %v, want %v", i, err, want)
				}
			}
			wantValues(t, d, "next commit")
		})
	}
}

func TestAFullQueueRefusesAtOnceAndCloseCommitsTheRest(t *testing.T) {
	d := newDB(t)
	const maxWaitingWrites = db.MaxWaitingWrites / 2
	var writes []writeFunc
	for i := range maxWaitingWrites {
		writes = append(writes, insert(fmt.Sprint(i)))
	}
	release, results := hold(d, writes...)
	if err := d.Batch(1, 0, insert("one too many")); !errors.Is(err, db.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	another := make(chan error, 1) // only the client that floods is refused
	go func() { another <- d.Batch(2, 0, insert("another client's")) }()
	for d.Stats().Waiting == maxWaitingWrites && len(another) == 0 {
		runtime.Gosched()
	}
	results = append(results, another)
	wantValues(t, d) // reads go on
	release()
	must(t, d.Close())
	for _, result := range results {
		must(t, <-result)
	}
	if got := d.Stats().Writes; got != maxWaitingWrites+2 {
		t.Errorf("%d writes were committed, want %d", got, maxWaitingWrites+2)
	}
}

func TestWritesBehindAStalledCommitAreSentAway(t *testing.T) {
	apitest.SkipIfShort(t)
	d := newDB(t)
	release, results := hold(d, insert("a"))
	if err := <-results[0]; !errors.Is(err, db.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	release()
	for d.Stats().Commits == 0 {
		runtime.Gosched()
	}
	must(t, d.Write(insert("b")))
	wantValues(t, d, "b")
}

func TestAQuerySeesAllThatWasCommittedBeforeIt(t *testing.T) {
	d := newDB(t)
	var all sync.WaitGroup
	for worker := range 32 {
		all.Go(func() {
			for i := range 30 {
				v := fmt.Sprint(worker, "/", i)
				if err := errors.Join(d.Write(insert(v)), d.QueryRow(`SELECT v FROM t WHERE v = $1`, v).Scan(&v)); err != nil {
					t.Errorf("%s: %v", v, err)
				}
			}
		})
	}
	all.Wait()
}

func TestTheWALStaysBoundedUnderReadersThatOverlap(t *testing.T) {
	apitest.SkipIfShort(t)
	d := newDB(t)
	var stop atomic.Bool
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop.Store(true)
	for i := range numListConns {
		readers.Go(func() {
			for !stop.Load() {
				for range d.Query(`SELECT count(*) FROM t`) {
					time.Sleep(time.Duration(30+7*i) * time.Millisecond)
				}
			}
		})
	}
	const writeBytes = 1 << 20
	for i := range 3 * maxWALLimit / writeBytes {
		value := strings.Repeat(string(rune('a'+i%26)), writeBytes)
		must(t, d.Write(func(tx db.Tx) error { return tx.Exec(`REPLACE INTO health_probe VALUES (1, $1)`, value) }))
		wal, err := os.Stat(d.path + "-wal")
		must(t, err)
		if wal.Size() > 5*maxWALLimit/2 {
			t.Fatalf("the WAL has %d bytes", wal.Size())
		}
	}
}
