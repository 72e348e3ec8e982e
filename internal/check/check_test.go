package check

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

// toy is a small idempotent server that is right but for one fault.
type toy struct {
	fault string

	mu       sync.Mutex
	keys     map[string]stored
	objects  int
	requests int
}

type stored struct{ path, payload, response string }

func (s *toy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	raw, _ := io.ReadAll(r.Body)
	var fields map[string]any
	_ = json.Unmarshal(raw, &fields)
	maps.DeleteFunc(fields, func(_ string, v any) bool { return v == nil && s.fault != "null counts" })
	client, key := r.Header.Get("Authorization"), strings.Trim(r.Header.Get("Request-Key"), `"`)
	now := stored{path: r.URL.Path, payload: fmt.Sprint(fields)}
	mismatch := http.StatusUnprocessableEntity
	switch s.fault {
	case "global keys":
		client = ""
	case "raw-byte hash":
		now.payload = string(raw)
	case "raw bytes in the key":
		key += string(raw)
	case "payload ignored":
		now.payload = ""
	case "endpoint ignored", "endpoint ignored, replays vary":
		now.path = ""
	case "keys per endpoint":
		key += r.URL.Path
	case "409":
		mismatch = http.StatusConflict
	}
	key = client + "/" + key

	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests++
	if old, used := s.keys[key]; used && s.fault != "no keys" {
		if s.fault == "retries fail" {
			w.WriteHeader(http.StatusInternalServerError)
		} else if old.path != now.path || old.payload != now.payload {
			w.WriteHeader(mismatch)
		}
		if strings.HasSuffix(s.fault, "replays vary") {
			old.response += " "
		}
		_, _ = io.WriteString(w, old.response)
		return
	}
	if s.fault == "check-then-insert" {
		s.mu.Unlock()
		time.Sleep(20 * time.Millisecond) // the gap that is the fault
		s.mu.Lock()
	}
	if fields["amount"] == nil {
		if s.fault == "key stored before validation" {
			s.keys[key] = now
		}
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	if s.fault != "one id" {
		s.objects++
	}
	now.response = fmt.Sprintf(`{"data":[{"number":%d}]}`, s.objects)
	s.keys[key] = now
	_, _ = io.WriteString(w, now.response)
}

func run(t *testing.T, handler http.Handler, optional bool) Report {
	server := httptest.NewServer(handler)
	defer server.Close()
	args := []string{
		"--url", server.URL + "/a", "-H", "Authorization: secret-a", "--key-header", "Request-Key", "--id", "data.0.number",
		"--body", `{"amount":1,"to":"x"}`, "--other-body", `{"amount":2,"to":"x"}`,
	}
	if optional {
		args = append(args, "--other-url", server.URL+"/b", "--other-client-header", "Authorization: secret-b", "--invalid-body", `{}`)
	}
	var target Target
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	target.Flags(flags)
	if err := errors.Join(flags.Parse(args), target.Load()); err != nil {
		t.Fatal(err)
	}
	report, err := Run(t.Context(), target)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func newToy(fault string) *toy { return &toy{fault: fault, keys: map[string]stored{}} }

func TestEachFaultIsNamedAndNoOther(t *testing.T) {
	for fault, want := range map[string][]Finding{
		"none":                           nil,
		"global keys":                    {leak},
		"raw-byte hash":                  {rawBytes, nullDistinct},
		"raw bytes in the key":           {rawBytesDuplicate, payloadInKey},
		"payload ignored":                {payloadIgnored},
		"endpoint ignored":               {endpointIgnored},
		"endpoint ignored, replays vary": {notOriginal, endpointIgnored},
		"check-then-insert":              {checkThenInsert},
		"key stored before validation":   {storedEarly},
		"no keys":                        {keyIgnored, perEndpoint, quotesCount},
		"keys per endpoint":              {perEndpoint},
		"null counts":                    {nullDistinct},
		"409":                            {otherStatus},
	} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			server := newToy(fault)
			report := run(t, server, true)
			var got []Finding
			for _, r := range report.Results {
				if r.Verdict != Pass && r.Verdict != Skipped && !slices.Contains(got, r.Finding) {
					got = append(got, r.Finding)
				}
			}
			if !slices.Equal(got, want) {
				t.Errorf("got %v\nwant %v", got, want)
			}
			if unsafe := slices.ContainsFunc(want, func(f Finding) bool { return f.Verdict == Unsafe }); unsafe != (report.Err() != nil) {
				t.Errorf("the run ends with %v", report.Err())
			}
			if server.requests > 125 {
				t.Errorf("%d requests, more than the help says", server.requests)
			}
		})
	}
}

func TestWhatLacksInputIsSkippedNotPassed(t *testing.T) {
	var got []string
	for _, r := range run(t, newToy("none"), false).Results {
		if r.Verdict != Pass {
			got = append(got, string(r.Verdict)+" "+r.Situation)
		}
	}
	if want := "[skipped another endpoint skipped another client skipped refusal, corrected skipped expiry]"; fmt.Sprint(got) != want {
		t.Errorf("got %v", got)
	}
}

func TestWithoutTwoIDsItCannotJudge(t *testing.T) {
	elsewhere := newToy("none")
	other := httptest.NewServer(elsewhere)
	defer other.Close()
	for name, handler := range map[string]http.Handler{
		"one id":   newToy("one id"),
		"no id":    http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "\x1b[2Jok") }),
		"redirect": http.RedirectHandler(other.URL, http.StatusSeeOther),
	} {
		report := run(t, handler, true)
		if report.Judged || report.Err() == nil || report.count(Pass) > 0 {
			t.Errorf("%s: got %+v", name, report)
		}
		var text strings.Builder
		if err := report.WriteText(&text, true); err != nil || !strings.Contains(text.String(), "> POST") ||
			strings.Contains(text.String(), "secret") || strings.Contains(text.String(), "\x1b") {
			t.Errorf("%s: -v must show the exchanges, without headers or control codes; got %q, %v", name, text.String(), err)
		}
	}
	if elsewhere.requests > 0 {
		t.Error("a request went to a URL that was not given")
	}
}

func TestIfRetriesFailItCannotJudge(t *testing.T) {
	if report := run(t, newToy("retries fail"), true); report.Judged || report.Err() == nil {
		t.Errorf("got %+v", report)
	}
}

func TestLosersRefusedInFlightAreAChoice(t *testing.T) {
	won, lost := Exchange{Status: 201, ID: "1"}, Exchange{Status: 409}
	if got := judgeRace([]Exchange{lost, won, won}); got != inFlight {
		t.Errorf("got %v", got)
	}
	if got := judgeRace([]Exchange{won, {Status: 500}}); got.Verdict != Unclear {
		t.Errorf("got %v", got)
	}
}
