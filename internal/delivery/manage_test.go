package delivery

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"orderd/internal/apitest"
	"orderd/internal/db"
)

func TestSkipGivesUpOnOneEventAndRemembersIt(t *testing.T) {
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
		b.wantNumber(`SELECT event_id FROM undelivered WHERE skipped = 1 AND object_id = 'bad'`, 1)
	})
}

func TestFromSendsAgainOrJumpsAheadAndTellsRetention(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		wantOwed := func(after, skipped int64) {
			t.Helper()
			b.wantNumber(`SELECT owed_after FROM destinations`, after)
			b.wantNumber(`SELECT count(*) FROM destinations WHERE owed_above <> coalesce((SELECT max(object_id) FROM events WHERE id <= owed_after), '')`, 0)
			b.wantNumber(`SELECT count(*) FROM undelivered WHERE skipped = 1`, skipped)
		}
		b.refuse("bad", 422)
		b.emit("a.created", "bad.created", "a.accepted")
		stop := b.serve()
		b.await(1, 1)
		stop()
		wantOwed(0, 0)

		b.emit("a.filled")
		b.set(Settings{From: "now"})
		b.await(0, 0)
		wantOwed(4, 1)

		b.serve()
		b.set(Settings{From: b.cursor(2)})
		b.await(0, 0)
		wantOwed(2, 1)
		b.wantGot("", "a.created", "a.accepted", "a.accepted", "a.filled")

		b.answerWith(nil)
		b.exec(`UPDATE events SET type = '', object_id = '', data = '' WHERE id = 1`) // as retention leaves it
		b.set(Settings{From: "start"})
		b.await(0, 0)
		wantOwed(1, 0)
		b.wantGot("bad", "bad.created")

		for from, want := range map[string]int64{"start": 1, "now": 4} {
			_, err := Add(b.db, from, Settings{URL: b.status().URL, From: from})
			must(t, err)
			b.wantNumber(`SELECT owed_after FROM destinations WHERE name = '`+from+`'`, want)
		}
	})
}

// unsaved returns a sender's state in which event 2 is delivered and 1 has failed.
func (b *box) unsaved() (*progress, *schedule) {
	b.emit("a.created", "b.created")
	b.exec(`UPDATE destinations SET sender = 'server'`)
	p, err := loadProgress(b.db, 1, "server")
	must(b.t, err)
	s, now := p.resume(rand.New(rand.NewPCG(1, 2))), time.Now()
	s.add("a", pending{seq: 1, id: "a_order_created"}, trial{})
	s.add("b", pending{seq: 2, id: "b_order_created"}, trial{})
	first, second := s.next(now), s.next(now)
	s.settle(second, accepted, now)
	s.settle(first, failure(422), now)
	return p, s
}

func TestASaveThatComesTooLateChangesNothing(t *testing.T) {
	for name, overtake := range map[string]func(b *box){
		"a takeover": func(b *box) { b.exec(`UPDATE destinations SET sender = 'rival'`) },
		"set --from": func(b *box) { b.set(Settings{From: "start"}) },
		"remove and add": func(b *box) {
			url := b.status().URL
			must(b.t, Remove(b.db, "hq"))
			_, err := Add(b.db, "hq", Settings{URL: url})
			must(b.t, err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			onEachDatabase(t, func(t *testing.T, b *box) {
				p, s := b.unsaved()
				overtake(b)
				if _, err := p.save(s); !errors.Is(err, errSuperseded) {
					t.Errorf("got %v", err)
				}
				b.wantNumber(`SELECT position + (SELECT count(*) FROM undelivered) FROM destinations`, 0)
			})
		})
	}
}

func TestASaveDoesNotUndoASkip(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, b *box) {
		p, s := b.unsaved()
		_, err := p.save(s)
		must(t, err)
		must(t, Skip(b.db, "hq", "a_order_created"))
		for i, o := range []outcome{failure(500), accepted} {
			later := time.Now().Add(time.Duration(i+1) * time.Hour)
			s.settle(s.next(later), o, later)
			_, err = p.save(s)
			must(t, err)
			b.wantNumber(`SELECT skipped FROM undelivered`, 1)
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
		p, s := b.unsaved()
		p.db = doubtfulDB{b.db}
		if _, err := p.save(s); err == nil {
			t.Fatal("the save did not fail")
		}
		b.await(1, 1)
		p.db = b.db
		later := time.Now().Add(time.Hour)
		s.settle(s.next(later), accepted, later)
		if _, err := p.save(s); !errors.Is(err, errSuperseded) {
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
