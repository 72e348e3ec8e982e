package main

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/testutil/apitest"
)

// rawBox sends what a tampered box could send.
type rawBox struct {
	apitest.Caller
	hq *site
}

func (s *site) rawBox(name string) rawBox { return rawBox{s.caller(name, auth.Box), s} }

// record is an object on the wire.
type record map[string]any

func newRecord(id, key string) record {
	return record{
		"kind": "order", "id": id, "client": "alice", "status": "new", "fields": json.RawMessage(anOrder),
		"key": key, "request_hash": strings.Repeat("0", 64),
		"taken_at": time.Now().UnixMilli(), "key_window": 60_000, "key_expires_in": 60_000,
	}
}

func (r record) with(name string, value any) record {
	changed := maps.Clone(r)
	changed[name] = value
	return changed
}

type syncAnswer struct {
	Objects []record
	Results []struct {
		Refusal string
		Verdict struct{ Status string }
	}
}

// offer sends objects as a box that has heard nothing yet, so all its objects come down.
func (b rawBox) offer(objects ...record) syncAnswer {
	b.hq.Helper()
	body, err := json.Marshal(map[string]any{"version": 1, "max_bytes": 1 << 20, "objects": append([]record{}, objects...)})
	b.hq.must(err)
	var got syncAnswer
	b.Do("POST", "/sync", string(body)).Decode(&got)
	return got
}

// wantRefused sends an object with a good one behind it, which must not be held up.
func (b rawBox) wantRefused(why, refusal string, r record) {
	b.hq.Helper()
	id := uuid.NewString()
	got := b.offer(r, newRecord(id, id)).Results
	if got[0].Refusal != refusal || got[1].Verdict.Status != "new" {
		b.hq.Errorf("%s: got %+v, want %s and then new", why, got, refusal)
	}
}

func TestABoxCannotBringBackWhatTheOfficeNeverGave(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		north := hq.rawBox("north")
		south := hq.rawBox("south")
		restore := hq.backUp()
		id := uuid.NewString()
		north.offer(newRecord(id, "k"))
		hq.decide(id, "accepted")
		accepted := north.offer().Objects[0]

		north.wantRefused("a held id with a status of its own", "unverified", accepted.with("status", "filled"))
		north.offer(newRecord(id, "k").with("fields", json.RawMessage(anotherOrder)))
		hq.equal(hq.shown(id).Field("amount"), "100.00")
		hq.wantEvents(id, "created", "accepted")

		restore()
		for name, value := range map[string]any{
			"status": "filled", "reason": "made up", "fields": json.RawMessage(anotherOrder), "kind": "withdrawal",
			"id": uuid.NewString(), "client": "bob", "key": "other", "request_hash": strings.Repeat("1", 64),
			"taken_at": 1, "key_window": 1, "duplicate_of": uuid.NewString(), "conflicts_with": uuid.NewString(), "proof": "",
		} {
			north.wantRefused("another "+name, "unverified", accepted.with(name, value))
		}
		south.wantRefused("another box's proof", "unverified", accepted)
		hq.operator.Get("/admin/orders/" + id).Want(404)

		// A true proof must not pass to other fields that have taken the forgotten id.
		north.offer(newRecord(id, "k").with("fields", json.RawMessage(anotherOrder)))
		north.wantRefused("a proof for other fields", "unverified", accepted)
		hq.wantStatus(id, "new")

		restore()
		hq.equal(north.offer(accepted).Results[0].Verdict.Status, "accepted")
	})
}

func TestABoxCannotReachAnothersObjects(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		north := hq.rawBox("north")
		south := hq.rawBox("south")
		ofSouth := uuid.NewString()
		south.offer(newRecord(ofSouth, "k"))
		ofOffice := hq.order("k", anOrder)
		withdrawal := hq.alice.Post("/withdrawals", "w", aWithdrawal).Field("id")

		hq.equal(len(north.offer().Objects), 0)
		for _, id := range []string{ofSouth, ofOffice, withdrawal} {
			north.wantRefused("another's id", "invalid", newRecord(id, "k").with("cancel_requested_at", 1))
			hq.wantEvents(id, "created")
		}
		north.wantRefused("a duplicate of another's", "unverified",
			newRecord(uuid.NewString(), "k").with("duplicate_of", ofSouth).with("cancel_requested_at", 1))
		north.wantRefused("another box's client", "invalid", newRecord(uuid.NewString(), "k").with("client", "south:alice"))

		// The key of the office's own alice, and of south's, is not that of north's.
		id := uuid.NewString()
		hq.equal(north.offer(newRecord(id, "k")).Results[0].Verdict.Status, "new")
		hq.alice.Get("/orders/" + id).Want(404)
		hq.wantStatus(ofSouth, "new")

		for _, r := range hq.server.Load().routes() {
			if r.role == auth.Client || r.role == auth.Operator {
				for method := range r.methods {
					north.Do(method, pathVariable.ReplaceAllString(r.path, ofSouth), "").WantProblem(403, "forbidden")
				}
			}
		}
		hq.alice.Do("POST", "/sync", `{"version":1}`).WantProblem(403, "forbidden")
	})
}

func TestAMalformedObjectIsRefusedAndHoldsUpNoOther(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		north := hq.rawBox("north")
		withMember := func(member string) json.RawMessage {
			return json.RawMessage(strings.Replace(anOrder, "{", "{"+member+",", 1))
		}
		for _, bad := range []struct {
			name  string
			value any
		}{
			{"kind", "clients"}, {"id", "x\x00"}, {"id", strings.ToUpper("0190aaaa-0000-7000-8000-000000000000")},
			{"client", ""}, {"client", "a\x00"}, {"key", ""}, {"key", "\x00"}, {"key", strings.Repeat("k", 256)},
			{"request_hash", "\x00"}, {"taken_at", int64(1) << 62}, {"cancel_requested_at", -int64(1) << 62},
			{"key_window", -1}, {"key_window", int64(1) << 62}, {"key_expires_in", -int64(1) << 62},
			{"fields", nil}, {"fields", withMember(`"status":"filled"`)}, {"fields", withMember(`"client_order_id":"\u0000"`)},
			{"fields", withMember(`"client_order_id":7`)}, {"fields", withMember(`"metadata":"text"`)},
			{"fields", withMember(`"metadata":` + strings.Repeat(`{"a":`, 40) + "1" + strings.Repeat("}", 40))},
			{"fields", withMember(`"metadata":{"a":"` + strings.Repeat("x", 210<<10) + `"}`)},
		} {
			id := uuid.NewString()
			north.wantRefused(fmt.Sprintf("%s %.40s", bad.name, fmt.Sprint(bad.value)), "invalid", newRecord(id, id).with(bad.name, bad.value))
		}

		// A withdrawal cannot be cancelled.
		withdrawal := newRecord(uuid.NewString(), "w").with("kind", "withdrawal").with("fields", json.RawMessage(aWithdrawal))
		for range 2 {
			hq.equal(north.offer(withdrawal.with("cancel_requested_at", 1)).Results[0].Verdict.Status, "new")
		}
	})
}

func gzipped(t *testing.T, text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err := io.WriteString(w, text)
	if err := errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return packed.String()
}

func TestSyncLimitsItsInput(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		north := hq.rawBox("north")
		ofSize := func(size int) string { return `{"version":1}` + strings.Repeat(" ", size-len(`{"version":1}`)) }
		send := func(body, encoding string) answer {
			return north.Do("POST", "/sync", body, "Content-Encoding", encoding)
		}
		ofObjects := func(n int) string { return `{"version":1,"objects":[{}` + strings.Repeat(",{}", n-1) + `]}` }

		send(ofSize(1<<20), "identity").Want(200)
		send(gzipped(hq.T, ofSize(1<<20)), "gzip").Want(200)
		send(gzipped(hq.T, ofSize(1<<20+1)), "gzip").WantProblem(413, "body_too_large")
		send(ofObjects(1000), "identity").Want(200)
		send(ofObjects(1001), "identity").WantProblem(400, "invalid_json")
		send("not gzip", "gzip").WantProblem(400, "invalid_json")
		send(`{"version":1}`, "br").WantProblem(415, "unsupported_encoding")
		for _, body := range []string{`{}`, `{"version":2,"objects":"another shape"}`, `{"version":1,"cursor":1}`, `{"version":1,"wait":-1}`} {
			send(body, "identity").WantProblem(400, "invalid_request")
		}
		send(`{"version":1,"added_later":true,"report":{"version":"\u0000","clock":9223372036854775807}}`, "identity").Want(200)
		hq.operator.Get("/admin/boxes").Want(200)

		// The server closes the connection on a body that is too large, so this one skips the socket.
		req := httptest.NewRequest("POST", "/sync", strings.NewReader(ofSize(1<<20+1)))
		req.Header.Set("Authorization", "Bearer "+north.Token)
		res := httptest.NewRecorder()
		hq.handler.Load().(http.Handler).ServeHTTP(res, req)
		hq.equal(res.Code, 413)
	})
}

func TestABoxThatFloodsWaitsBehindItself(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		flooder := hq.rawBox("flooder")
		south := hq.rawBox("south")
		writing := make(chan struct{})
		release := make(chan struct{})
		hq.db.aroundNextWrite(func(write func() error) error {
			close(writing)
			<-release
			return write()
		})

		const requests = 20
		answers := make(chan answer, requests)
		for range requests {
			id := uuid.NewString()
			body, err := json.Marshal(map[string]any{"version": 1, "objects": []record{newRecord(id, id)}})
			hq.must(err)
			go func() { answers <- flooder.Do("POST", "/sync", string(body)) }()
		}
		<-writing
		defer close(release)
		for range requests - 4 {
			(<-answers).WantProblem(503, "unavailable")
		}

		hq.equal(south.offer(newRecord(uuid.NewString(), "k")).Results[0].Verdict.Status, "new")
		hq.order("k", anOrder)
		hq.wantRows(rows{orders: 2, events: 2, replays: 1})
		release <- struct{}{}
		for range 4 {
			(<-answers).Want(200)
		}
	})
}

func TestAStatusThatCannotBeVerifiedWaitsOnTheBox(t *testing.T) {
	onEachOffice(t, func(hq *site, north *branch) {
		restore := hq.backUp()
		edited := north.order("1", anOrder)
		damaged := north.order("2", anOrder)
		intact := north.order("3", anOrder)
		north.sync()
		restore()
		north.exec(`UPDATE orders SET status = 'filled' WHERE id = '` + edited + `'`)
		north.exec(`UPDATE orders SET metadata = '{' WHERE id = '` + damaged + `'`)
		north.sync()

		hq.wantRows(rows{orders: 1, events: 1})
		hq.wantStatus(intact, "new")
		link := north.operator.Get("/admin/office").Want(200)
		hq.equal(link.Field("waiting"), 2)
		hq.equal(strings.Contains(link.Field("last_error"), edited), true)
		hq.equal(north.errorsNaming(edited), 1)
	})
}

func TestOnlyTheOfficesOwnAnswerCounts(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	const cached = `{"version":1,"office":"x","box":"north","results":[{"id":"%s","verdict":{"status":"filled","proof":"x"}}]}`
	for name, standIn := range map[string]func(w http.ResponseWriter, r *http.Request, id string){
		"a portal's page": func(w http.ResponseWriter, _ *http.Request, _ string) { fmt.Fprint(w, "<html>Log in</html>") },
		"empty JSON":      func(w http.ResponseWriter, _ *http.Request, _ string) { fmt.Fprint(w, "{}") },
		"no content":      func(w http.ResponseWriter, _ *http.Request, _ string) { w.WriteHeader(204) },
		"a proxy's error": func(w http.ResponseWriter, _ *http.Request, _ string) { w.WriteHeader(400) },
		"a cached answer": func(w http.ResponseWriter, _ *http.Request, id string) { fmt.Fprintf(w, cached, id) },
		"an echo":         func(w http.ResponseWriter, r *http.Request, _ string) { _, _ = io.Copy(w, r.Body) },
		"a redirect": func(w http.ResponseWriter, r *http.Request, _ string) {
			http.Redirect(w, r, "/sync?followed", http.StatusTemporaryRedirect)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hq := newSQLiteSite(t)
			north := hq.newBranch("north")
			id := north.order("k", anOrder)
			var followed atomic.Bool
			intercept := func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
				if r.URL.RawQuery != "" {
					followed.Store(true)
				}
				standIn(w, r, id)
			}
			north.intercept.Store(&intercept)
			north.connect()
			apitest.Eventually(t, "the box reports an error", func() bool { return north.operator.Get("/admin/office").Field("last_error") != "" })
			hq.equal(north.operator.Get("/admin/office").Field("waiting"), 1)
			north.wantStatus(id, "new")
			hq.equal(followed.Load(), false)

			north.intercept.Store(nil)
			north.awaitLongPoll()
			hq.wantEvents(id, "created")
			hq.equal(north.operator.Get("/admin/office").Field("last_error"), "")
		})
	}
}

func TestATokenRevokedDuringALongPollHearsNothingMore(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		north := hq.rawBox("north")
		id := uuid.NewString()
		north.offer(newRecord(id, "k"))
		var place struct {
			Newest json.RawMessage
			Cursor int
		}
		north.Do("POST", "/sync", `{"version":1}`).Decode(&place)

		polled := make(chan answer, 1)
		poll := fmt.Sprintf(`{"version":1,"newest":%s,"cursor":%d,"wait":45,"report":{"waiting":7}}`, place.Newest, place.Cursor)
		go func() { polled <- north.Do("POST", "/sync", poll) }()
		apitest.Eventually(hq.T, "the poll is heard", func() bool {
			return strings.Contains(hq.operator.Get("/admin/boxes").Body, `"waiting":7`)
		})
		hq.must(hq.db.Write(func(tx db.Tx) error { return auth.Revoke(tx, north.Token) }))
		hq.advance(time.Second)
		hq.decide(id, "accepted")
		(<-polled).WantProblem(401, "unauthorized")
	})
}

func TestTwinsWithinOneRequestAreCaught(t *testing.T) {
	onEachDatabase(t, func(hq *site) {
		var batch []record
		for i := range 60 {
			fields := withReference(anOrder, fmt.Sprint("reference ", i))
			batch = append(batch, newRecord(uuid.NewString(), fmt.Sprint("key ", i)).with("fields", json.RawMessage(fields)))
		}
		twins := func(of record) []record {
			return []record{
				of,
				of.with("id", uuid.NewString()).with("key", "another for "+of["key"].(string)),
				of.with("id", uuid.NewString()).with("fields", json.RawMessage(anOrder)),
			}
		}
		north := hq.rawBox("north")
		wantTwinsCaught := func(before []record, of record) {
			hq.Helper()
			results := north.offer(slices.Concat(before, twins(of))...).Results
			hq.equal(results[len(before):], "[{ {new}} { {duplicate}} { {rejected}}]")
		}
		wantTwinsCaught(batch[:30], batch[0])
		wantTwinsCaught(batch[30:], batch[29]) // these are stored, and come late in the request
		hq.wantRows(rows{orders: 64, events: 64})
	})
}
