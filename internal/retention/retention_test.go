package retention

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/db/postgres"
	"orderd/internal/db/sqlite"
	"orderd/internal/delivery"
	"orderd/internal/events"
	"orderd/internal/gate"
	"orderd/internal/problem"
	"orderd/internal/resource"
	"orderd/internal/testutil/pgtest"
)

const (
	alice, bob = 1, 2
	day        = 24 * time.Hour
)

type withdrawal struct {
	resource.Head
	Name string
}

func (w *withdrawal) Gates(string) []gate.Gate { return nil }

func (w *withdrawal) insert(tx db.Tx) error {
	return tx.Exec(`
		INSERT INTO withdrawals (id, client_id, status, reason, created_at, updated_at, amount, currency, metadata)
		VALUES ($1, $2, 'new', '', $3, $3, $4, '', '')`, w.ID, w.ClientID, w.CreatedAt, w.Name)
}

func withdrawals() resource.Kind {
	return resource.Kind{
		Name: "withdrawal", Table: "withdrawals", Columns: "amount",
		New:       func() (resource.Object, []any) { w := new(withdrawal); return w, []any{&w.Name} },
		Lifecycle: resource.Lifecycle{{From: "new", To: "accepted"}, {From: "new", To: "rejected"}, {From: "accepted", To: "completed"}},
	}
}

// box is a database whose clock stands still, and whose objects have names.
type box struct {
	*testing.T
	db           db.DB
	policy       Policy
	now, stepped atomic.Int64 // milliseconds
	ids          map[string]string
}

func onEachDatabase(t *testing.T, test func(b *box)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) { test(newBox(t, "")) })
	t.Run("postgres", func(t *testing.T) { test(newBox(t, pgtest.URL(t))) })
}

func newBox(t *testing.T, url string) *box {
	if url == "" {
		url = filepath.Join(t.TempDir(), "orderd.db")
	}
	b := openBox(t, url)
	for _, name := range []string{"alice", "bob"} {
		b.must(b.db.Write(func(tx db.Tx) error { _, err := auth.Add(tx, name, auth.Client); return err }))
	}
	return b
}

// openBox opens a PostgreSQL URL or a SQLite file.
func openBox(t *testing.T, name string) *box {
	b := &box{T: t, ids: map[string]string{}, policy: Policy{Retain: day, Kinds: []resource.Kind{withdrawals()}}}
	b.now.Store(time.Now().UnixMilli())
	schema, err := os.ReadFile("../../schema.sql")
	b.must(err)
	if postgres.IsURL(name) {
		b.db, err = postgres.Open(t.Context(), name, true)
	} else {
		b.db, err = sqlite.Open(name, sqlite.Options{
			Schema: string(schema), Seed: func(db.Tx) error { return nil },
			Now:  func() time.Time { return time.UnixMilli(b.now.Load() + b.stepped.Load()) },
			Boot: func() (string, time.Duration) { return "", time.Duration(b.now.Load()) * time.Millisecond },
		})
	}
	b.must(err)
	t.Cleanup(func() { b.must(b.db.Close()) })
	b.advance(0)
	return b
}

func (b *box) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func (b *box) exec(query string, args ...any) {
	b.Helper()
	b.must(b.db.Write(func(tx db.Tx) error { return tx.Exec(query, args...) }))
}

func (b *box) advance(by time.Duration) {
	now := b.now.Add(by.Milliseconds())
	if _, ok := b.db.(*postgres.DB); ok {
		b.exec(fmt.Sprintf(`CREATE OR REPLACE FUNCTION now_ms() RETURNS bigint LANGUAGE sql STABLE AS 'SELECT %d::bigint'`, now))
	}
}

// make takes a new object through statuses.
func (b *box) make(client int64, name string, statuses ...string) {
	b.must(b.db.Write(func(tx db.Tx) error {
		w := &withdrawal{resource.NewHead(tx, client), name}
		b.ids[name] = w.ID
		_, err := resource.Publish(tx, "withdrawal.created", w)
		return errors.Join(err, w.insert(tx))
	}))
	for _, status := range statuses {
		b.move(name, status)
	}
}

func (b *box) move(name, status string) {
	b.must(b.db.Write(func(tx db.Tx) error {
		_, err := withdrawals().ChangeStatus(tx, events.Everyone, b.ids[name], resource.Change{To: status})
		return err
	}))
}

func (b *box) addDestination(name, from string) {
	_, err := delivery.Add(b.db, name, delivery.Settings{URL: "http://127.0.0.1:1", From: from})
	b.must(err)
}

// deliver stands for a sender that has sent all but the events of one object.
func (b *box) deliver(destination, but string) {
	b.exec(`DELETE FROM undelivered WHERE destination = $1`, destination)
	b.exec(`UPDATE destinations SET position = coalesce((SELECT max(id) FROM events), position) WHERE name = $1`, destination)
	b.exec(`INSERT INTO undelivered (destination, event_id, held, error) SELECT CAST($1 AS text), id, 1, 'no' FROM events WHERE object_id = $2`,
		destination, b.ids[but])
}

// pass runs retention once through, in the smallest steps.
func (b *box) pass() {
	for _, s := range b.policy.sweeps() {
		for more := true; more; {
			var err error
			_, more, err = s.Step(b.db, 2)
			b.must(err)
		}
	}
}

// read follows a feed to its end, an event at a time.
func (b *box) read(client int64, cursor string, most int) (seen, next string, _ error) {
	var all []string
	for range most {
		_, err := events.ParseCursor(cursor)
		b.must(err)
		p, err := events.NewFeed(b.db).Read(b.Context(), events.Request{Client: client, Cursor: cursor, Limit: 1})
		if err != nil {
			return "", "", err
		}
		if cursor = *p.Next; len(p.Data) == 0 {
			break
		}
		_, name, _ := strings.Cut(string(p.Data[0].Data), `"Name":"`)
		all = append(all, name[:1]+strings.TrimPrefix(p.Data[0].Type, "withdrawal"))
	}
	return strings.Join(all, " "), cursor, nil
}

func (b *box) wantRead(client int64, cursor, want string) (next string) {
	b.Helper()
	got, next, err := b.read(client, cursor, 100)
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		got, err = fmt.Sprint(p.Status, " ", p.Code), nil
	}
	if b.must(err); got != want {
		b.Fatalf("from %q the feed has %q, want %q", cursor, got, want)
	}
	return next
}

// wantKept runs a pass, and says which objects and events must be left.
func (b *box) wantKept(objects, feed string) {
	b.Helper()
	b.pass()
	var got []string
	for name, id := range b.ids {
		if _, err := withdrawals().Get(b.db, events.Everyone, id); err == nil {
			got = append(got, name)
		}
	}
	if slices.Sort(got); strings.Join(got, "") != objects {
		b.Fatalf("the objects are %v, want %q", got, objects)
	}
	b.wantRead(events.Everyone, "", feed)
}

func TestWhatIsOldAndFinishedGoes(t *testing.T) {
	onEachDatabase(t, func(b *box) {
		b.make(alice, "a", "rejected")
		b.make(bob, "b", "accepted")
		b.make(alice, "c", "accepted")
		b.advance(day - time.Millisecond)
		b.move("c", "completed")
		b.wantKept("abc", "a.created a.rejected b.created b.accepted c.created c.accepted c.completed")
		b.advance(time.Millisecond)
		b.wantKept("bc", "c.completed")
		b.advance(day)
		b.wantKept("b", "")

		var rows int
		if b.must(b.db.QueryRow(`SELECT count(*) FROM events`).Scan(&rows)); rows != 0 {
			b.Errorf("%d rows are left", rows)
		}
	})
}

func TestNothingGoesBeforeEveryDestinationHasIt(t *testing.T) {
	onEachDatabase(t, func(b *box) {
		b.policy.RetainOpen = day
		b.addDestination("quick", "start")
		b.addDestination("slow", "start")
		b.make(alice, "a", "rejected")
		b.make(alice, "b")
		b.make(alice, "c", "rejected")
		b.make(alice, "d")
		b.advance(2 * day)
		b.deliver("quick", "")
		b.wantKept("abcd", "a.created a.rejected b.created c.created c.rejected d.created")

		b.deliver("slow", "a") // a held event keeps only its own object
		b.deliver("quick", "b")
		b.wantKept("ab", "a.created a.rejected b.created")
		b.deliver("slow", "")
		b.move("b", "accepted")
		b.advance(2 * day)
		b.wantKept("b", "b.created b.accepted")
		b.deliver("quick", "")
		b.wantKept("b", "b.accepted")
		b.deliver("slow", "")
		b.wantKept("", "")
	})
}

func TestAnOpenObjectGoesOnlyIfItWasHandedOn(t *testing.T) {
	onEachDatabase(t, func(b *box) {
		b.policy.RetainOpen = 2 * day
		b.make(alice, "a") // whose event is deleted before there is a destination
		b.advance(3 * day)
		b.wantKept("a", "")

		b.addDestination("office", "start")
		b.advance(time.Minute)
		b.make(alice, "b") // which is skipped
		b.make(alice, "c")
		b.make(alice, "d")
		b.deliver("office", "b")
		b.must(delivery.Skip(b.db, "office", b.ids["b"]+"_withdrawal_created"))
		b.advance(day)
		b.move("d", "accepted")
		b.deliver("office", "")
		b.advance(day)
		b.wantKept("abd", "")
		b.advance(day)
		b.wantKept("ab", "")

		b.make(alice, "e") // which is passed over
		_, err := delivery.Set(b.db, "office", delivery.Settings{From: "now"})
		b.must(err)
		b.advance(3 * day)
		b.wantKept("abe", "")
		b.wantKept("abe", "")
	})
}

// Events of format 1 have the times of a clock that may have been set back.
func TestWhatWasPassedOverIsKeptWhateverItsTime(t *testing.T) {
	onEachDatabase(t, func(b *box) {
		b.policy.RetainOpen = 2 * day
		b.make(alice, "a")
		b.make(bob, "b")
		b.exec(`UPDATE events SET created_at = created_at - 3600000 WHERE client_id = $1`, bob)
		b.addDestination("office", "now")
		b.make(alice, "c")
		b.deliver("office", "")
		b.advance(3 * day)
		b.wantKept("ab", "")
	})
}

func TestGivingUpKeepsOnlyWhatWasNotDelivered(t *testing.T) {
	onEachDatabase(t, func(b *box) {
		from := func(point string) {
			_, err := delivery.Set(b.db, "office", delivery.Settings{From: point})
			b.must(err)
		}
		b.policy.RetainOpen = 2 * day
		b.addDestination("office", "start")
		b.make(alice, "a")
		b.make(alice, "b") // which is held
		b.make(alice, "c")
		b.make(alice, "d")
		b.deliver("office", "b")
		b.make(alice, "e")
		b.move("c", "accepted")
		from("now")
		b.move("d", "accepted") // so its events stand on both sides of those
		b.deliver("office", "")
		b.advance(3 * day)
		b.wantKept("bce", "")

		b.make(alice, "f") // which is passed over, and then sent after all
		from("now")
		from("start")
		b.deliver("office", "")
		b.advance(3 * day)
		b.wantKept("bce", "")
	})
}

func TestARemovedDestinationKeepsNothing(t *testing.T) {
	onEachDatabase(t, func(b *box) {
		b.policy.RetainOpen = day
		b.addDestination("office", "start")
		b.make(alice, "a")
		b.addDestination("trial", "now")
		b.deliver("office", "")
		b.advance(day)
		b.wantKept("a", "")
		b.must(delivery.Remove(b.db, "trial"))
		b.wantKept("", "")
	})
}

func TestAnEventFromTheFutureHoldsUpNoOther(t *testing.T) {
	onEachDatabase(t, func(b *box) {
		b.make(alice, "a")
		b.make(bob, "b")
		b.exec(`UPDATE events SET created_at = created_at + $2 WHERE client_id = $1`, alice, (400 * day).Milliseconds())
		b.advance(day)
		b.wantKept("ab", "a.created")
	})
}

func TestNoReaderSkipsSilently(t *testing.T) {
	const expired = "410 cursor_expired"
	onEachDatabase(t, func(b *box) {
		start := b.wantRead(events.Everyone, "", "")
		b.make(alice, "a")
		afterA := b.wantRead(alice, "", "a.created")
		b.make(bob, "b")
		afterB := b.wantRead(events.Everyone, afterA, "b.created")
		b.advance(day)
		b.wantKept("ab", "")

		b.wantRead(events.Everyone, start, expired)
		b.wantRead(alice, start, expired)
		b.wantRead(events.Everyone, afterA, expired)
		oldest, now := b.wantRead(events.Everyone, "", ""), b.wantRead(events.Everyone, "now", "")

		// Those who have missed nothing go on, although every event is gone.
		b.make(alice, "c")
		for _, cursor := range []string{afterB, oldest, now} {
			b.wantRead(events.Everyone, cursor, "c.created")
		}
		b.wantRead(alice, afterA, "c.created")
		b.advance(day)
		b.pass()
		for _, cursor := range []string{afterB, oldest, now} {
			b.wantRead(events.Everyone, cursor, expired)
		}
		b.wantRead(bob, afterB, "")
	})
}

func TestNoReaderSkipsSilentlyAmongHeldEvents(t *testing.T) {
	onEachDatabase(t, func(b *box) {
		b.addDestination("office", "start")
		b.make(alice, "a", "rejected")
		b.make(alice, "b")
		b.deliver("office", "a")
		b.advance(day)
		b.wantKept("ab", "a.created a.rejected")
		_, halfway, err := b.read(events.Everyone, "", 1)
		b.must(err)
		b.deliver("office", "")
		b.pass()
		b.wantRead(events.Everyone, halfway, "410 cursor_expired")
	})
}

func TestRetentionKeepsToRealTime(t *testing.T) {
	for _, step := range []time.Duration{9 * day, -9 * day} {
		b := newBox(t, "")
		b.policy.RetainOpen = day
		b.addDestination("office", "start")
		b.make(alice, "a")
		b.stepped.Add(step.Milliseconds())
		b.make(alice, "b")
		b.deliver("office", "")
		b.advance(day - time.Millisecond)
		b.wantKept("ab", "a.created b.created")
		b.advance(time.Millisecond)
		b.wantKept("", "")
	}
}
