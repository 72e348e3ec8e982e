package main

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"orderd/examples/go/idempotent"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestTheFingerprintAgreesWithEveryCase(t *testing.T) {
	var cases []struct {
		Name, Body, Canonical, Hash, Refused string
		Bytes                                []byte `json:"body_base64"`
	}
	file, err := os.ReadFile("../fingerprint-cases.json")
	must(t, err)
	must(t, json.Unmarshal(file, &cases))
	if len(cases) == 0 {
		t.Fatal("there are no cases")
	}
	for _, c := range cases {
		canonical, hash, err := idempotent.Fingerprint(strings.NewReader(c.Body + string(c.Bytes)))
		if (err != nil) != (c.Refused != "") || string(canonical) != c.Canonical || hash != c.Hash {
			t.Errorf("%s: got %s, %s, %v", c.Name, canonical, hash, err)
		}
	}
}

// service is the example on a new database, with a clock that the test moves.
type service struct {
	t       *testing.T
	db      *sql.DB
	handler http.Handler
	keys    *idempotent.Keys
	now     time.Time
}

func newService(t *testing.T) *service {
	db, err := openSQLite(filepath.Join(t.TempDir(), "parcels.db"))
	must(t, err)
	t.Cleanup(func() { db.Close() })
	s := &service{t: t, db: db, now: time.Now()}
	s.keys, err = idempotent.New(t.Context(), idempotent.Config{
		DB: db, Dialect: idempotent.SQLite, Client: clientName, Window: time.Hour,
		Now: func() time.Time { return s.now },
	})
	must(t, err)
	s.handler = routes(s.keys)
	return s
}

func (s *service) post(client, key, path, body string) string {
	w, r := httptest.NewRecorder(), httptest.NewRequest("POST", path, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+client)
	r.Header.Set("Idempotency-Key", key)
	s.handler.ServeHTTP(w, r)
	return fmt.Sprint(w.Code, " ", w.Body)
}

func (s *service) want(want, client, key, path, body string) {
	s.t.Helper()
	if got := s.post(client, key, path, body); !strings.HasPrefix(got, want) {
		s.t.Errorf("%s: got %s, want %s", body, got, want)
	}
}

func (s *service) wantParcels(want int) {
	s.t.Helper()
	var got int
	must(s.t, s.db.QueryRow(`SELECT count(*) FROM parcels`).Scan(&got))
	if got != want {
		s.t.Errorf("%d parcels, want %d", got, want)
	}
}

func TestAKeyHoldsOneRequestOfOneClientForOneWindow(t *testing.T) {
	s := newService(t)
	s.want(`400`, "alice", "k", "/parcels", `{"grams":0}`)
	s.want(`201 {"id":1}`, "alice", "k", "/parcels", `{"grams":5}`)
	s.want(`422 {"error":"idempotency_payload_mismatch"}`, "alice", "k", "/parcels", `{"grams":0}`)
	s.want(`422 {"error":"idempotency_endpoint_mismatch"}`, "alice", "k", "/pickups", `{"address":"Dock 4"}`)
	s.want(`201 {"id":2}`, "bob", "k", "/parcels", `{"grams":5}`)
	s.now = s.now.Add(time.Hour - time.Millisecond)
	s.want(`201 {"id":1}`, "alice", `"k"`, "/parcels", `{"note":null, "grams":5.0}`)
	s.now = s.now.Add(time.Millisecond)
	s.want(`201 {"id":3}`, "alice", "k", "/parcels", `{"grams":6}`)
	s.wantParcels(3)
}

func TestRivalsAllGetTheWinnersResponse(t *testing.T) {
	s := newService(t)
	var rivals sync.WaitGroup
	for range 16 {
		rivals.Go(func() { s.want(`201 {"id":1}`, "alice", "k", "/parcels", `{"grams":5}`) })
	}
	rivals.Wait()
	s.wantParcels(1)
}

func TestAParcelWhoseKeyCannotBeStoredIsUndone(t *testing.T) {
	s := newService(t)
	_, err := s.db.Exec(`CREATE TRIGGER fail BEFORE INSERT ON replays BEGIN SELECT RAISE(ABORT, 'on purpose'); END`)
	must(t, err)
	s.want(`500`, "alice", "k", "/parcels", `{"grams":5}`)
	s.wantParcels(0)
}

func TestBadInputIsRefused(t *testing.T) {
	s := newService(t)
	for _, key := range []string{"", `"k`, `""`, "é", strings.Repeat("k", 256)} {
		s.want(`400`, "alice", key, "/parcels", `{"grams":5}`)
	}
	s.want(`401`, "", "k", "/parcels", `{"grams":5}`)
	s.want(`400`, "alice", "k", "/parcels?a=\xff", `{"grams":5}`)
	many := strings.Repeat("9", 60_000)
	for _, grams := range []string{many, "1e" + many, "1e-" + many, "1.5", `"5"`, "true", strings.Repeat("[", 60_000), "5" + strings.Repeat(" ", 64<<10)} {
		s.want(`400`, "alice", "k", "/parcels", `{"grams":`+grams+`}`)
	}
	s.wantParcels(0)
}

func TestAKeyIsBoundToThePathsParametersAndTheQuery(t *testing.T) {
	s := newService(t)
	s.want(`201 {"id":1}`, "alice", "a", "/parcels", `{"grams":5}`)
	s.want(`201 {"id":2}`, "alice", "b", "/parcels", `{"grams":5}`)
	s.want(`404`, "bob", "k", "/parcels/2/returns", "")
	s.want(`404`, "alice", "k", "/parcels/two/returns", "")
	s.want(`201 {"id":1}`, "alice", "k", "/parcels/2/returns", "")
	s.want(`201 {"id":1}`, "alice", "k", "/parcels/2/returns", "")
	s.want(`422 {"error":"idempotency_endpoint_mismatch"}`, "alice", "k", "/parcels/1/returns", "")
	s.want(`422 {"error":"idempotency_endpoint_mismatch"}`, "alice", "k", "/parcels/2/returns?express=1", "")
}

func TestAnActionThatDoesNotSucceedIsUndone(t *testing.T) {
	for name, c := range map[string]struct {
		response idempotent.Response
		err      error
		want     string
	}{
		"a refusal":               {response: idempotent.Refuse(409, "no"), want: `409 {"error":"no"}`},
		"an error":                {response: idempotent.Response{Status: 201}, err: errors.New("on purpose"), want: "500"},
		"no status":               {want: "500"},
		"a body that is not JSON": {response: idempotent.Response{Status: 201, Body: t.Name}, want: "500"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newService(t)
			s.handler = s.keys.Handle(func(tx *sql.Tx, r *http.Request) (idempotent.Response, error) {
				_, err := sendParcel(tx, r)
				must(t, err)
				return c.response, c.err
			})
			s.want(c.want, "alice", "k", "/parcels", `{"grams":5}`)
			s.wantParcels(0)
			s.handler = routes(s.keys)
			s.want(`201`, "alice", "k", "/parcels", `{"grams":6}`)
		})
	}
}

func TestAConfigThatWouldBreakTheRulesIsRefused(t *testing.T) {
	db, err := sql.Open("sqlite", filepath.Join(t.TempDir(), "plain.db"))
	must(t, err)
	defer db.Close()
	for want, config := range map[string]idempotent.Config{
		"Client":       {DB: db, Dialect: idempotent.SQLite, Window: time.Hour},
		"window":       {DB: db, Dialect: idempotent.SQLite, Client: clientName},
		"Dialect":      {DB: db, Client: clientName, Window: time.Hour},
		"busy timeout": {DB: db, Dialect: idempotent.SQLite, Client: clientName, Window: time.Hour},
	} {
		_, err := idempotent.New(t.Context(), config)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about the %s", err, want)
		}
	}
}
