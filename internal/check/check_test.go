package check

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

// load reads a command line as the command does.
func load(args ...string) (Target, error) {
	var target Target
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	target.Flags(flags)
	return target, errors.Join(flags.Parse(args), target.Load())
}

// toyFlags describes the toy at url; with optional, all that it can do.
func toyFlags(url string, optional bool) []string {
	args := []string{
		"--url", url + "/a", "-H", "Authorization: secret-a", "--key-header", "Request-Key", "--id", "data.0.number",
		"--body", `{"amount":1,"to":"x"}`, "--other-body", `{"amount":2,"to":"x"}`,
	}
	if optional {
		args = append(args, "--other-url", url+"/b", "--other-client-header", "Authorization: secret-b", "--invalid-body", `{}`)
	}
	return args
}

func checkerFor(t *testing.T, args ...string) *checker {
	t.Helper()
	target, err := load(args...)
	if err != nil {
		t.Fatal(err)
	}
	c := newChecker(target)
	c.lag = 10 * time.Millisecond // a toy's count never lags
	return c
}

// together runs subtests all at once. They mostly wait, and t.Parallel would let
// only one for each core do so.
func together(t *testing.T) (run func(name string, test func(*testing.T)), wait func()) {
	var all sync.WaitGroup
	return func(name string, test func(*testing.T)) { all.Go(func() { t.Run(name, test) }) }, all.Wait
}

func noProgress(string, int, int) {}

func try(t *testing.T, args ...string) (Report, error) {
	t.Helper()
	return checkerFor(t, args...).run(t.Context(), noProgress)
}

func run(t *testing.T, handler http.Handler, optional bool, more ...string) Report {
	t.Helper()
	server := httptest.NewServer(handler)
	defer server.Close()
	report, err := try(t, append(toyFlags(server.URL, optional), more...)...)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

// wantFindings demands these findings and no other, and the exit that they call for.
func wantFindings(t *testing.T, report Report, want ...Finding) {
	t.Helper()
	var got []Finding
	for _, r := range report.Results {
		if r.Verdict != Pass && r.Verdict != Skipped && !slices.Contains(got, r.Finding) {
			got = append(got, r.Finding)
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("want %v, got\n%s", want, text(report))
	}
	fails := slices.ContainsFunc(want, func(f Finding) bool { return f.Verdict == Unsafe || f.Verdict == Unclear })
	if fails != (report.Err() != nil) {
		t.Errorf("the run ends with %v", report.Err())
	}
}

func text(report Report) string {
	var b strings.Builder
	_ = report.WriteText(&b, false)
	return b.String()
}

func TestEachFaultIsNamedAndNoOther(t *testing.T) {
	t.Parallel()
	subtest, wait := together(t)
	defer wait()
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
		"float hash":                     {floatRounding},
		"float hash, exact amounts":      {floatHash},
		"float hash, exact integers, exact amounts": {floatHash},
		"float hash, small amounts":                 {floatRounding},
		"float hash, small exact amounts":           {floatHash},
		"small amounts":                             nil,
		"500 in a race":                             {raceErrors},
		"dropped in a race":                         {raceErrors},
		"409 in a race":                             {inFlight},
		"retries refused":                           {retryRefused},
	} {
		subtest(fault, func(t *testing.T) {
			server := newToy(fault)
			report := run(t, server, true)
			wantFindings(t, report, want...)
			if server.requests > 300 {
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
	if want := "[skipped another endpoint skipped another client skipped refusal, corrected skipped expiry skipped crash]"; fmt.Sprint(got) != want {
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

func TestAKeyReadFromAnotherHeaderIsPointedOut(t *testing.T) {
	server := newToy("none")
	server.keyHeader = "X-Idempotency-Key"
	report := run(t, server, true)
	if got := text(report); report.Err() == nil || report.count(Unsafe) > 0 || !strings.Contains(got, "give --key-header X-Idempotency-Key") {
		t.Errorf("got %s", got)
	}
	server.keyHeader = "Unheard-Of"
	if got := text(run(t, server, true)); strings.Count(got, "give --key-header or --key-field") != 1 {
		t.Errorf("want the hint once, got %s", got)
	}
}

func TestAPassSaysWhatWasNotLookedFor(t *testing.T) {
	got := text(run(t, newToy("none"), true))
	if !strings.Contains(got, "Without --count") || !strings.Contains(got, "Without --run") || !strings.Contains(got, "Without a second --url") {
		t.Errorf("got %s", got)
	}
}

func TestAHangUpSendsNothingToAnUntrustedServer(t *testing.T) {
	server := httptest.NewUnstartedServer(newToy("none"))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	p := &play{checker: newChecker(Target{URLs: []string{server.URL}, Method: "POST", Body: "{}", KeyHeader: keyHeader}), ctx: t.Context()}
	if e := p.hangUp(false, func(net.Conn) {}); e.HungUp || !strings.Contains(e.Error, "certificate") {
		t.Errorf("an unknown certificate must be refused; got %+v", e)
	}
}

func TestBadInputIsRefusedWithItsCause(t *testing.T) {
	for want, args := range map[string][]string{
		"--run needs":            {"--run", "true"},
		"unless you give --form": {"--body", "a=1"},
		"like a=1&b=2":           {"--form"},
		"invalid URL escape":     {"--form", "--body", "a=%", "--other-body", "a=2"},
		"not both":               {"--key-field", "k", "--key-header", "K"},
		"dots between":           {"--key-field", "a..b"},
		"a.b can be a string":    {"--key-field", "a.b"},
		"k can be a string":      {"--key-field", "k", "--invalid-body", "[]"},
		"--id none needs":        {"--id", "none"},
		"inside a string":        {"--body", `{"a":{{key}}}`},
		"--error-field takes":    {"--error-field", ".errors"},
		"--settle needs":         {"--settle", "1s"},
		"--settle must":          {"--settle", "-1s"},
		"--patience must":        {"--patience", "0"},
		"half of --window":       {"--patience", "40s", "--window", "1m"},
		"POST, PUT or PATCH":     {"--method", "GET"},
		"one --run for each":     {"--run", "a", "--run", "b", "--count", "c"},
		"another instance":       {"--url", "http://127.0.0.1/"},
		`no situation "races"`:   {"--skip", "races"},
		"other than the key":     {"--key-field", "a"},
	} {
		_, err := load(append([]string{"--url", "http://127.0.0.1/", "--body", `{"a":1}`, "--other-body", `{"a":2}`}, args...)...)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
}

func TestAnEmptyURLIsNotTakenForACheckOfOrderd(t *testing.T) {
	if _, err := load("--url", ""); err == nil {
		t.Error("a variable that is not set would pass the gate")
	}
}

func TestAPasswordInAURLIsSentButNotShown(t *testing.T) {
	toy := newToy("none")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password == "secret" {
			toy.ServeHTTP(w, r)
		}
	}))
	defer server.Close()
	flags := toyFlags(strings.Replace(server.URL, "//", "//user:secret@", 1), false)
	report, err := try(t, slices.Delete(flags, 2, 4)...) // without its Authorization header
	var shown strings.Builder
	if err := errors.Join(err, report.Err(), report.WriteJSON(&shown, true)); err != nil || strings.Contains(shown.String(), "secret") {
		t.Errorf("got %v and %.500s", err, &shown)
	}
}
