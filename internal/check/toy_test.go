package check

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"sort"
	"strings"
	"sync"
	"time"
)

// toy is a small idempotent server that is right but for one fault.
type toy struct {
	fault     string
	keyHeader string    // if empty, the key is the body's member "key"
	journal   io.Writer // its disk: each write is a commit

	working  sync.Map // the keys of requests under way
	mu       sync.Mutex
	keys     map[string]stored
	objects  int
	madeAt   []time.Time
	refs     map[string]bool // the values of a unique field
	requests int
}

// stored is what a key holds. Without a response the key is only reserved.
type stored struct {
	Path, Payload, Response, Location string
	Until                             time.Time // the end of a reservation, if it has one
}

const toyLease = 100 * time.Millisecond

// commit is a line of the journal.
type commit struct {
	Object bool   `json:"object,omitzero"`
	Key    string `json:"key,omitzero"`
	Stored stored `json:"stored,omitzero"`
}

func newToy(fault string) *toy {
	return &toy{fault: fault, keyHeader: "Request-Key", journal: io.Discard, keys: map[string]stored{}, refs: map[string]bool{}}
}

func (s *toy) has(fault string) bool { return strings.Contains(s.fault, fault) }

func (s *toy) commit(c commit) {
	s.apply(c)
	if s.has("keys in memory") {
		c.Key = ""
	}
	_ = json.NewEncoder(s.journal).Encode(c)
}

func (s *toy) apply(c commit) {
	if c.Object && s.fault != "one id" {
		s.objects++
		s.madeAt = append(s.madeAt, time.Now())
	}
	if c.Key != "" {
		s.keys[c.Key] = c.Stored
	}
}

// counter counts the objects that are older than delay.
func (s *toy) counter(delay time.Duration) counter {
	return func(context.Context) (int, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return sort.Search(len(s.madeAt), func(i int) bool { return time.Since(s.madeAt[i]) < delay }), nil
	}
}

// read decodes a body, as JSON or as a form.
func (s *toy) read(r *http.Request, raw string) (fields map[string]any) {
	if r.Header.Get("Content-Type") == "application/x-www-form-urlencoded" {
		form, _ := url.ParseQuery(raw)
		fields = map[string]any{}
		for name := range form {
			fields[name] = form.Get(name)
		}
		return fields
	}
	dec := json.NewDecoder(strings.NewReader(raw))
	dec.UseNumber()
	_ = dec.Decode(&fields)
	maps.DeleteFunc(fields, func(_ string, v any) bool { return v == nil && s.fault != "null counts" })
	return fields
}

// identify says which key a request has, and what is compared on a retry.
func (s *toy) identify(r *http.Request, raw string, fields map[string]any) (string, stored) {
	client, key := r.Header.Get("Authorization"), strings.Trim(r.Header.Get(s.keyHeader), `"`)
	if s.keyHeader == "" {
		key, _ = fields["key"].(string)
	}
	if key == "" || s.fault == "no keys" {
		key = fmt.Sprintf("%p %v", r, time.Now())
	}
	hashed := maps.Clone(fields)
	if n, ok := fields["amount"].(json.Number); ok && s.has("float hash") && (!s.has("exact integers") || strings.Contains(n.String(), ".")) {
		hashed["amount"], _ = n.Float64()
	}
	now := stored{Path: r.URL.Path, Payload: fmt.Sprint(hashed)}
	switch s.fault {
	case "global keys":
		client = ""
	case "raw-byte hash":
		now.Payload = raw
	case "raw bytes in the key":
		key += raw
	case "payload ignored":
		now.Payload = ""
	case "endpoint ignored", "endpoint ignored, replays vary":
		now.Path = ""
	case "keys per endpoint":
		key += r.URL.Path
	}
	return client + "/" + key, now
}

func (s *toy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	raw, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	fields := s.read(r, string(raw))
	key, now := s.identify(r, string(raw), fields)
	if s.has("in a race") {
		if _, taken := s.working.LoadOrStore(key, true); taken {
			s.loseRace(w)
			return
		}
		defer s.working.Delete(key)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests++
	if old, used := s.keys[key]; used && (old.Until.IsZero() || time.Now().Before(old.Until)) {
		s.replay(w, r, key, old, now)
		return
	}
	if s.fault == "check-then-insert" || s.has("in a race") {
		s.mu.Unlock()
		time.Sleep(20 * time.Millisecond) // the gap that is the fault
		s.mu.Lock()
	}
	amount, _ := json.Number(fmt.Sprint(fields["amount"])).Float64()
	if amount == 0 || amount > 1000 && s.has("small") {
		if s.fault == "key stored before validation" {
			now.Response = "refused"
			s.keys[key] = now
		}
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	if ref, ok := fields["ref"].(string); ok {
		if s.refs[ref] && s.fault != "check-then-insert" {
			w.WriteHeader(http.StatusConflict)
			return
		}
		s.refs[ref] = true
	}
	if !s.has("exact amounts") {
		fields["amount"] = amount
	}
	now.Response = fmt.Sprintf(`{"data":[{"number":%d,"amount":%v}]}`, s.objects+1, fields["amount"])
	now.Location = fmt.Sprint("/a/", s.objects+1)
	s.create(r, key, now)
	w.Header().Set("Location", "http://"+r.Host+now.Location)
	_, _ = io.WriteString(w, now.Response)
}

func (s *toy) loseRace(w http.ResponseWriter) {
	switch s.fault {
	case "dropped in a race":
		panic(http.ErrAbortHandler)
	case "422 in a race":
		w.WriteHeader(http.StatusUnprocessableEntity)
	case "500 in a race":
		w.WriteHeader(http.StatusInternalServerError)
	default:
		w.WriteHeader(http.StatusConflict)
	}
}

func (s *toy) replay(w http.ResponseWriter, r *http.Request, key string, old, now stored) {
	mismatch := old.Path != now.Path || old.Payload != now.Payload
	if s.fault != "replay loses Location" {
		w.Header().Set("Location", "http://"+r.Host+old.Location)
	}
	switch {
	case s.fault == "retries fail":
		w.WriteHeader(http.StatusInternalServerError)
	case old.Response == "":
		if s.has("on a lease") {
			delete(s.keys, key)
		}
		w.WriteHeader(http.StatusConflict)
	case mismatch && s.fault == "409":
		w.WriteHeader(http.StatusConflict)
	case !mismatch && s.has("retries refused"):
		w.WriteHeader(http.StatusConflict)
	case mismatch || s.has("retries denied"):
		w.WriteHeader(http.StatusUnprocessableEntity)
	case s.fault == "replays and inserts":
		s.commit(commit{Object: true})
	}
	if s.has("replays vary") {
		old.Response += " "
	}
	_, _ = io.WriteString(w, old.Response)
}

// create commits the object with its key, or else in two steps.
func (s *toy) create(r *http.Request, key string, now stored) {
	object, keyed, both := commit{Object: true}, commit{Key: key, Stored: now}, commit{true, key, now}
	if s.has("timed lease") {
		s.commit(commit{Key: key, Stored: stored{Until: time.Now().Add(toyLease)}})
	}
	var first, second commit
	switch {
	case s.fault == "timed lease, hang-up cancels":
		second = both
	case s.has("key after object"):
		first, second = object, keyed
	case s.has("key before object"):
		first, second = keyed, object
	case s.has("key reserved"):
		first, second = commit{Key: key}, both
	default:
		s.commit(both)
		return
	}
	s.commit(first)
	time.Sleep(3 * time.Millisecond) // the gap that is the fault: a commit's wait for the disk
	if r.Context().Err() == nil || !s.has("hang-up cancels") {
		s.commit(second)
	}
}
