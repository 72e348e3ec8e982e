package delivery

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"orderd/internal/db"
	"orderd/internal/delivery/webhook"
	"orderd/internal/testutil/apitest"
)

func TestSkipGivesUpOnOneEventAndRemembersIt(t *testing.T) {
	apitest.SkipIfShort(t)
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.refuse("bad", 422)
		b.emit("bad.created", "bad.accepted", "good.created")
		b.serve()
		b.await(2, 1)
		for _, id := range []string{"bad_order_accepted", "good_order_created", "unknown", "\x00\xff"} {
			if err := Skip(b.db, "hq", id); err == nil || !strings.Contains(err.Error(), "no held event") {
				t.Errorf("%q: got %v", id, err)
			}
		}
		must(t, Skip(b.db, "hq", "bad_order_created"))
		apitest.Eventually(t, "the next is tried", func() bool {
			s := b.status()
			return s.LastError != nil && strings.Contains(*s.LastError, "bad_order_accepted")
		})
		b.answerWith(nil)
		b.await(0, 0)
		b.wantGot("", "good.created", "bad.accepted")
		b.wantGivenUp("1-1")
	})
}

func (b *box) wantGivenUp(want string) {
	b.t.Helper()
	var got []string
	for row := range b.db.Query(`SELECT first_id || '-' || last_id FROM given_up ORDER BY destination, first_id`) {
		got = append(got, "")
		must(b.t, row.Scan(&got[len(got)-1]))
	}
	if strings.Join(got, " ") != want {
		b.t.Fatalf("it has given up on %v, want %s", got, want)
	}
}

func TestFromSendsAgainOrJumpsAheadAndTellsRetention(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		b.refuse("bad", 422)
		b.emit("a.created", "bad.created", "a.accepted")
		stop := b.serve()
		apitest.Eventually(t, "one waits", func() bool { return b.status().Waiting == 1 })
		stop()
		b.wantGivenUp("")

		b.emit("a.filled", "b.created")
		b.set(Settings{From: "now"})
		b.await(0, 0)
		b.wantGivenUp("2-2 4-5")
		b.set(Settings{From: b.cursor(4)})
		b.wantGivenUp("2-2 4-4")

		b.set(Settings{From: b.cursor(2)})
		b.serve()
		b.await(0, 0)
		b.wantGivenUp("2-2")
		b.wantGot("a", "a.created", "a.accepted", "a.accepted", "a.filled")

		b.answerWith(nil)
		b.exec(`DELETE FROM events WHERE id = 1`)
		b.exec(`UPDATE clients SET deleted_event = 1`)
		b.set(Settings{From: "start"})
		b.await(0, 0)
		b.wantGivenUp("")
		b.wantGot("bad", "bad.created")

		for _, from := range []string{"now", "start"} {
			_, err := Add(b.db, from, Settings{URL: b.status().URL, From: from})
			must(t, err)
		}
		b.wantGivenUp("0-1 1-5 0-1")
	})
}

// unsaved returns a sender's state in which event 2 is delivered and 1 has failed.
func (b *box) unsaved() (*progress, *queue) {
	b.emit("a.created", "b.created")
	b.exec(`UPDATE destinations SET sender = 'server'`)
	p := &progress{db: b.db, name: "hq", self: "server"}
	q, err := p.load()
	must(b.t, err)
	q.add("a", pending{seq: 1, id: "a_order_created"})
	q.add("b", pending{seq: 2, id: "b_order_created"})
	try(q, webhook.Outcome{Verdict: webhook.Refused, Reason: "422"})
	try(q, webhook.Outcome{Verdict: webhook.Delivered})
	return p, q
}

// try gives the next event an outcome.
func try(q *queue, o webhook.Outcome) {
	longAgo := time.Now().Add(-time.Hour)
	s := newScheduler(q, 1)
	next, _ := s.next(time.Now())
	s.finish(s.start(next, 0, time.Second, longAgo), o, longAgo)
}

func (b *box) replace(name string) {
	url := b.status().URL
	must(b.t, Remove(b.db, "hq"))
	_, err := Add(b.db, name, Settings{URL: url})
	must(b.t, err)
}

func TestASaveThatComesTooLateChangesNothing(t *testing.T) {
	for name, overtake := range map[string]func(b *box){
		"a takeover":     func(b *box) { b.exec(`UPDATE destinations SET sender = 'rival'`) },
		"set --from":     func(b *box) { b.set(Settings{From: "start"}) },
		"remove and add": func(b *box) { b.replace("hq") },
		"another destination in its place": func(b *box) {
			b.replace("other")
			b.exec(`UPDATE destinations SET sender = 'server'`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			onEachDatabase(t, func(t *testing.T, b *box) {
				p, q := b.unsaved()
				overtake(b)
				if err := p.save(q); !errors.Is(err, errSuperseded) {
					t.Errorf("got %v", err)
				}
				b.wantNumber(`SELECT position + (SELECT count(*) FROM undelivered) FROM destinations`, 0)
			})
		})
	}
}

func TestASaveDoesNotUndoASkip(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		p, q := b.unsaved()
		err := p.save(q)
		must(t, err)
		must(t, Skip(b.db, "hq", "a_order_created"))
		for _, o := range []webhook.Outcome{{Verdict: webhook.Refused, Reason: "500"}, {Verdict: webhook.Delivered}} {
			try(q, o)
			err = p.save(q)
			must(t, err)
			b.wantNumber(`SELECT count(*) FROM undelivered`, 0)
			b.wantGivenUp("1-1")
		}
	})
}

// doubtfulDB commits, and says that it has failed.
type doubtfulDB struct{ db.DB }

func (d doubtfulDB) Write(fn func(db.Tx) error) error {
	return errors.Join(d.DB.Write(fn), db.ErrUnavailable)
}

func TestNoSaveBuildsOnOneThatIsInDoubt(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		p, q := b.unsaved()
		p.db = doubtfulDB{b.db}
		if err := p.save(q); err == nil {
			t.Fatal("the save did not fail")
		}
		b.await(1, 0)
		p.db = b.db
		try(q, webhook.Outcome{Verdict: webhook.Delivered})
		if err := p.save(q); !errors.Is(err, errSuperseded) {
			t.Errorf("got %v", err)
		}
		b.serve()
		b.await(0, 0)
		b.wantGot("", "a.created")
	})
}

func TestDestinationsAreLimited(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		url := b.status().URL
		for i := 2; i <= maxDestinations+1; i++ {
			if _, err := Add(b.db, fmt.Sprint("d", i), Settings{URL: url}); (err != nil) != (i > maxDestinations) {
				t.Fatalf("number %d: got %v", i, err)
			}
		}
	})
}
