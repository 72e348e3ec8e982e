package main

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/observe"
	"orderd/internal/office"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/pgtest"
)

// command runs orderd on the site's database, and checks its exit status and a part of its output.
func (s *site) command(wantStatus int, wantText string, args ...string) {
	s.Helper()
	got := orderd(s.T, append(args, "--db", s.database)...)
	if got.status != wantStatus || !strings.Contains(got.stdout+got.stderr, wantText) {
		s.Fatalf("%v: got %+v, want %d and %q", args, got, wantStatus, wantText)
	}
}

func (s *site) file(content string) string {
	path := filepath.Join(s.TempDir(), "file")
	s.must(os.WriteFile(path, []byte(content), 0o600))
	return path
}

func newSQLiteSite(t *testing.T) *site { return newSite(t, filepath.Join(t.TempDir(), "orderd.db")) }

func TestJoinChecksTheTokenAndKeepsToOneOfficeAndName(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	hq := newSQLiteSite(t)
	otherOffice := newSQLiteSite(t)
	north := hq.unjoinedBranch("north")
	join := func(status int, text, url, token string) {
		t.Helper()
		north.command(status, text, "office", "join", url, "--token-file", north.file(token))
	}
	url := hq.alice.URL

	north.command(1, "not joined", "office", "status")
	north.command(1, "not joined", "office", "leave")
	north.command(2, "--token-file", "office", "join", url)
	join(2, "query", url+"?a=1", north.token)
	join(1, "one token", url, "")
	join(1, "unknown or revoked", url, north.token+"x")
	join(1, "for boxes", url, hq.alice.Token)
	join(1, "404", url+"/elsewhere", north.token)
	north.operator.Get("/admin/office").Want(404)

	join(0, "as north", url+"/", "\ufeff"+north.token+"\r\n")
	id := north.order("k", anOrder)
	join(1, "another office", otherOffice.alice.URL, otherOffice.caller("north", auth.Box).Token)
	join(1, "the token is for the box south", url, hq.caller("south", auth.Box).Token)
	north.command(0, url+"/\n", "office", "status")

	north.command(0, "", "destination", "add", "printer", "http://127.0.0.1:1")
	rotated := hq.caller("north", auth.Box).Token
	hq.command(0, "", "token", "revoke", north.token)
	join(0, "warning: this box has destinations", north.link.URL, rotated)
	north.sync()
	hq.wantEvents(id, "created")

	north.command(1, "cannot be an office", "token", "add", "--box", "west")
	north.command(2, "not both", "token", "add", "--box", "--operator", "west")
	hq.command(2, "a name is", "token", "add", "north:alice")
	hq.command(1, "an office cannot join", "office", "join", otherOffice.alice.URL, "--token-file", hq.file(rotated))
}

func TestJoinTrustsAPrivateAuthorityOnlyIfToldTo(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	hq := newSQLiteSite(t)
	north := hq.unjoinedBranch("north")
	secure := httptest.NewUnstartedServer(http.HandlerFunc(north.carry))
	secure.Config.ErrorLog = observe.Warnings(zerolog.Nop())
	secure.StartTLS()
	defer secure.Close()
	ca := north.file(string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw})))
	join := []string{"office", "join", secure.URL, "--token-file", north.file(north.token)}

	north.command(1, "give --ca", join...)
	north.command(0, "Joined", append(join, "--ca", ca)...)
	north.command(0, "Joined", join...)
	id := north.order("k", anOrder)
	north.sync()
	hq.wantEvents(id, "created")
}

func TestLeaveWaitsForUnfinishedObjectsUnlessForced(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		finished := north.order("1", anOrder)
		north.command(1, "unfinished: 1", "office", "leave")
		north.sync()
		hq.decide(finished, "rejected")
		north.sync()
		north.exec(`INSERT INTO outbox SELECT arrival, 1, '' FROM shared_objects`) // as after a restore of the office
		north.command(1, "not yet at the office: 1", "office", "leave")
		north.sync()
		north.command(0, "", "office", "leave")
		north.operator.Get("/admin/office").Want(404)

		hq.must(north.join())
		sent := north.order("2", anOrder)
		north.sync()
		unsent := north.order("3", anOrder)
		north.command(0, "", "office", "leave", "--force")
		north.decide(sent, "accepted", "filled")

		// They stay the box's own, even if it joins again.
		hq.must(north.join())
		hq.decide(sent, "rejected")
		north.sync()
		north.wantStatus(sent, "filled")
		north.alice.Post("/orders/"+unsent+"/cancel", "c", "").WantFirst(200)
		hq.operator.Get("/admin/orders/" + unsent).Want(404)
	})
}

func TestAnOfficeListsItsBoxesAndMeasuresThem(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		const unheard = `{"name":"%s","last_seen_at":null,"version":null,"waiting":null,"disk_room_bytes":null,"clock_skew_ms":null}`
		south := hq.rawBox("south")
		hq.equal(hq.operator.Get("/admin/boxes").Field("data"), fmt.Sprintf("["+unheard+","+unheard+"]", "north", "south"))

		hq.advance(0)
		report := fmt.Sprintf(`{"version":"v9","waiting":7,"disk_room_bytes":0,"clock":%d}`, hq.now().Add(-time.Hour).UnixMilli())
		south.Do("POST", "/sync", `{"version":1,"report":`+report+`}`).Want(200)
		heardAt := db.Time(hq.now().UnixMilli()).RFC3339()
		hq.advance(90 * time.Second)
		hq.command(0, "", "token", "revoke", north.token)
		hq.equal(hq.operator.Get("/admin/boxes").Field("data"),
			`[{"name":"south","last_seen_at":"`+heardAt+`","version":"v9","waiting":7,"disk_room_bytes":0,"clock_skew_ms":-3600000}]`)

		server := hq.server.Load()
		server.Observer.Collect(server.Office.Measure)
		metrics := hq.operator.Get("/metrics").Body
		for _, line := range []string{`orderd_box_last_seen_seconds{box="south"} 90`, `orderd_box_waiting{box="south"} 7`} {
			hq.equal(strings.Contains(metrics, line+"\n"), true)
		}
	})
}

func TestOnlyABoxOrAnOfficeExportsTheSharedColumns(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		lines := func(s *site) []string {
			return strings.Split(s.operator.Get("/admin/orders?format=csv").Want(200).Body, "\r\n")
		}
		before := lines(hq)[0]
		north := hq.unjoinedBranch("north")
		hq.equal(lines(north.site)[0], before)

		hq.must(north.join())
		takenAt := north.alice.Post("/orders", "k", anOrder).Field("created_at")
		north.sync()
		for _, s := range []*site{hq, north.site} {
			s.equal(lines(s)[0], before+",taken_at,duplicate_of,cancel_requested_at")
		}
		hq.equal(strings.HasSuffix(lines(hq)[1], ","+takenAt+",,"), true)
	})
}

func TestCopyCarriesAnOfficeAndRefusesABox(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	url := pgtest.URL(t)
	hq := newSQLiteSite(t)
	north := hq.newBranch("north")
	id := north.order("1", withReference(anOrder, "A"))
	north.sync()
	hq.decide(id, "accepted")

	hq.must(north.db.Close())
	north.command(1, "a box runs on SQLite", "copy", url)
	north.open()
	hq.must(hq.db.Close())
	hq.command(0, "Copied", "copy", url)
	hq.database = url
	hq.open()

	north.startBox()
	second := hq.newBranch("north")
	retry := second.order("2", withReference(anOrder, "A"))
	second.sync()
	north.sync()
	north.wantStatus(id, "accepted")
	hq.equal(north.shown(retry).Field("duplicate_of"), id)
	hq.equal(strings.Contains(north.log.String(), "restored"), false)
}

func TestAnIdleBoxWritesNothingAndStillShowsThatItIsSynced(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	hq := newSQLiteSite(t)
	north := hq.newBranch("north")
	north.order("k", anOrder)
	north.sync()
	stored, err := office.ReadStatus(north.db)
	hq.must(err)
	writes := north.db.Stats().Writes

	endPollsAtOnce := func(w http.ResponseWriter, r *http.Request, office http.Handler) {
		body, _ := io.ReadAll(r.Body) // carry has it in memory
		body = regexp.MustCompile(`"wait":\d+`).ReplaceAll(body, []byte(`"wait":0`))
		r.Body = io.NopCloser(bytes.NewReader(body))
		office.ServeHTTP(w, r)
	}
	north.intercept.Store(&endPollsAtOnce)
	north.advance(time.Minute)
	north.connect()
	for range 3 {
		north.awaitLongPoll()
	}
	hq.equal(north.db.Stats().Writes, writes)
	hq.equal(north.operator.Get("/admin/office").Field("synced_at") > stored.SyncedAt.RFC3339(), true)
}

func TestABacklogAndTheLargestOrderPassInBothDirections(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		const small = 250
		for _, got := range apitest.Together(small, func(i int) answer { return north.alice.Post("/orders", fmt.Sprint(i), anOrder) }) {
			got.WantFirst(201)
		}
		// In Windows-1252, \x80 is one byte for the three of €.
		largest := strings.Replace(anOrder, "{", `{"metadata":{"a":"`+strings.Repeat("\x80", 64<<10-len(anOrder)-20)+`"},`, 1)
		send := func(b *branch) answer {
			return b.alice.Do("POST", "/orders", largest, "Idempotency-Key", "large", "Content-Type", "application/json; charset=windows-1252")
		}
		first := send(north).WantFirst(201)
		north.sync()
		hq.wantRows(rows{orders: small + 1, events: small + 1})

		replacement := hq.newBranch("north")
		replacement.sync()
		replacement.wantRows(rows{orders: small + 1, events: small + 1, replays: small + 1})
		send(replacement).WantReplayOf(first)
	})
}

func TestOverlappingRequestsOnTwoServersAnnounceEachKeyOnce(t *testing.T) {
	apitest.SkipIfShort(t)
	onEachDatabase(t, func(hq *site) {
		const keys = 20
		servers := []*site{hq, newSite(hq.T, hq.database)}
		var boxes []*branch
		for _, server := range servers {
			b := server.newBranch("north")
			for i := range keys {
				b.order(fmt.Sprint(i), anOrder)
			}
			boxes = append(boxes, b)
		}
		for _, b := range boxes {
			b.connect()
		}
		var announced []string
		apitest.Eventually(hq.T, "all have arrived", func() bool {
			return len(apitest.All[apitest.Event](hq.operator, "/admin/events", "")) == 2*keys
		})
		for _, e := range apitest.All[apitest.Event](hq.operator, "/admin/events", "") {
			if e.Type == "order.created" {
				announced = append(announced, e.Data.ID)
			}
		}
		hq.equal(len(announced), keys)

		// Decisions on both servers commit in any order, and no box may pass one.
		decide := func(i int) answer {
			return servers[i%2].operator.Put("/admin/orders/"+announced[i]+"/status", `{"status":"accepted"}`)
		}
		for _, got := range apitest.Together(keys, decide) {
			got.Want(200)
		}
		for _, b := range boxes {
			apitest.Eventually(hq.T, "the box has every decision", func() bool {
				return strings.Count(b.alice.Get("/orders?status=accepted").Body, `"id"`) == keys
			})
		}
	})
}

// fullDisk is a database that reports no room for clients' writes.
type fullDisk struct{ db.DB }

func (fullDisk) Stats() db.Stats { return db.Stats{Room: new(int64)} }

func TestABoxWithAFullDiskSendsAndTakesStatusesButFetchesLater(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		second := hq.newBranch("north")
		decided := second.order("1", anOrder)
		second.sync()
		elsewhere := north.order("2", anOrder)
		north.sync()
		hq.decide(decided, "rejected")
		unsent := second.order("3", anOrder)

		second.server.Load().Box = office.NewBox(fullDisk{second.db}, kinds(), testMachine(), zerolog.Nop())
		disconnect := second.connect()
		apitest.Eventually(hq.T, "the box reports its disk", func() bool {
			return strings.Contains(second.operator.Get("/admin/office").Field("last_error"), "disk is full")
		})
		disconnect()
		hq.wantStatus(unsent, "new")
		second.wantStatus(decided, "rejected")
		second.alice.Get("/orders/" + elsewhere).Want(404)

		second.startBox()
		second.sync()
		second.wantStatus(elsewhere, "new")
	})
}

func TestOnlyABoxOrAnOfficeTakesTheFiltersForSharedObjects(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		paths := []string{
			"/admin/orders?status=duplicate",
			"/admin/withdrawals?status=duplicate&format=csv",
			"/admin/orders?client=north:alice",
			"/admin/totals?client=north:alice",
		}
		for _, path := range paths {
			hq.operator.Get(path).Want(400)
		}
		refusal := hq.alice.Get("/orders?status=lost").Want(400).Body
		hq.equal(strings.Contains(refusal, "duplicate"), false)

		north := hq.newBranch("north")
		for _, path := range paths {
			hq.operator.Get(path).Want(200)
			north.operator.Get(path).Want(200)
		}
	})
}
