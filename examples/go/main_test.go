package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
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
	must(t, errors.Join(err, json.Unmarshal(file, &cases)))
	if len(cases) == 0 {
		t.Fatal("there are no cases")
	}
	for _, c := range cases {
		canonical, hash, err := fingerprint(strings.NewReader(c.Body + string(c.Bytes)))
		if (err != nil) != (c.Refused != "") || string(canonical) != c.Canonical || hash != c.Hash {
			t.Errorf("%s: got %s, %s, %v", c.Name, canonical, hash, err)
		}
	}
}

// service is the example on a new database, with a clock that the test moves.
type service struct {
	t   *testing.T
	db  database
	now time.Time
}

func newService(t *testing.T) *service {
	db, err := openSQLite(filepath.Join(t.TempDir(), "parcels.db"))
	must(t, err)
	t.Cleanup(func() { db.Close() })
	return &service{t, db, time.Now()}
}

func (s *service) post(client, key, path, body string) string {
	w, r := httptest.NewRecorder(), httptest.NewRequest("POST", path, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+client)
	r.Header.Set("Idempotency-Key", key)
	routes(keys{s.db, time.Hour, func() time.Time { return s.now }}).ServeHTTP(w, r)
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
	if must(s.t, s.db.QueryRow(`SELECT count(*) FROM parcels`).Scan(&got)); got != want {
		s.t.Errorf("%d parcels, want %d", got, want)
	}
}

func TestAKeyHoldsOneRequestOfOneClientForOneWindow(t *testing.T) {
	s := newService(t)
	s.want(`400`, "alice", "k", "/parcels", `{"grams":0}`)
	s.want(`201 {"id":1,"grams":5}`, "alice", "k", "/parcels", `{"grams":5}`)
	s.want(`422 {"error":"idempotency_payload_mismatch"}`, "alice", "k", "/parcels", `{"grams":0}`)
	s.want(`422 {"error":"idempotency_endpoint_mismatch"}`, "alice", "k", "/pickups", `{"address":"Dock 4"}`)
	s.want(`201 {"id":2,`, "bob", "k", "/parcels", `{"grams":5}`)
	s.now = s.now.Add(time.Hour - time.Millisecond)
	s.want(`201 {"id":1,"grams":5}`, "alice", `"k"`, "/parcels", `{"note":null, "grams":5.0}`)
	s.now = s.now.Add(time.Millisecond)
	s.want(`201 {"id":3,`, "alice", "k", "/parcels", `{"grams":6}`)
	s.wantParcels(3)
}

func TestRivalsAllGetTheWinnersResponse(t *testing.T) {
	s := newService(t)
	var rivals sync.WaitGroup
	for range 16 {
		rivals.Go(func() { s.want(`201 {"id":1,`, "alice", "k", "/parcels", `{"grams":5}`) })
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
	many := strings.Repeat("9", 60_000)
	for _, grams := range []string{many, "1e" + many, "1e-" + many, "1.5", `"5"`, "true", strings.Repeat("[", 60_000), "5" + strings.Repeat(" ", 64<<10)} {
		s.want(`400`, "alice", "k", "/parcels", `{"grams":`+grams+`}`)
	}
	s.wantParcels(0)
}
