//go:build unix

package check

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

// TestMain lets this program be a toy server, which --run can start and kill.
func TestMain(m *testing.M) {
	if len(os.Args) == 6 && os.Args[1] == "toy" {
		s := newToy(os.Args[2])
		s.keyHeader = os.Args[3]
		panic(s.serve(os.Args[4], os.Args[5]))
	}
	if len(os.Args) == 4 && os.Args[1] == "instance" {
		database := &url.URL{Scheme: "http", Host: os.Args[2]}
		panic(http.ListenAndServe(os.Args[3], httputil.NewSingleHostReverseProxy(database)))
	}
	if len(os.Args) == 2 && os.Args[1] == "leader" { // of its own group, as timeout(1) is
		fmt.Println(syscall.Setpgid(0, 0))
		time.Sleep(20 * time.Second)
		return
	}
	m.Run()
}

func (s *toy) serve(file, addr string) error {
	if s.has("starts empty") {
		_ = os.Remove(file)
	}
	journal, err := os.OpenFile(file, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	lines := json.NewDecoder(journal)
	for c := (commit{}); lines.Decode(&c) == nil; c = (commit{}) {
		s.apply(c)
	}
	s.journal = journal
	if s.has("slow start") {
		return http.ListenAndServe(addr, slowStart(s))
	}
	return http.ListenAndServe(addr, s)
}

// runChild checks a toy that is a process of its own, with --run and --count.
func runChild(t *testing.T, fault, header string, kills int, more ...string) Report {
	t.Helper()
	addr, file := address(t), filepath.Join(t.TempDir(), "journal")
	c := checkerFor(t, slices.Concat(toyFlags("http://"+addr, true), []string{
		// The toy is the shell's child, so that only a kill of the group ends it.
		"--run", fmt.Sprintf("%q toy %q %q %q %s; exit", os.Args[0], fault, header, file, addr),
		"--count", "unused",
	}, more)...)
	c.kills = kills
	if strings.Contains(fault, "key reserved") && !strings.Contains(fault, "lease") {
		c.Patience = 100 * time.Millisecond // no wait would free the key
	}
	if strings.Contains(fault, "slow start") {
		c.Patience = time.Nanosecond // none may be needed
	}
	c.count = func(context.Context) (int, error) { // a shell for each would be most of the test's time
		journal, err := os.ReadFile(file)
		return bytes.Count(journal, []byte(`"object"`)), err
	}
	report, err := c.run(t.Context(), noProgress)
	if err != nil {
		t.Fatal(err)
	}
	if (&server{urls: []string{"http://" + addr}}).listening(t.Context()) > 0 {
		t.Error("the server was left running")
	}
	requests := 0
	for _, r := range report.Results {
		requests += len(r.Exchanges)
	}
	if requests > 1300 {
		t.Errorf("%d requests, more than the help says", requests)
	}
	return report
}

func address(t *testing.T) string {
	addr, err := freeAddress()
	if err != nil {
		t.Fatal(err)
	}
	// A parallel test's child holds the listener that found it, between fork and exec.
	for (&server{urls: []string{"http://" + addr}}).listening(t.Context()) > 0 {
		time.Sleep(pollPause)
	}
	return addr
}

func TestEachFaultThatNoAnswerShowsIsNamed(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	for fault, want := range map[string]struct {
		in       []string
		findings []Finding
	}{
		"replays and inserts":               {[]string{"lost response", "race"}, []Finding{hiddenDuplicate}},
		"key after object":                  {[]string{"crash"}, []Finding{keyAfterCommit}},
		"key after object, hang-up cancels": {[]string{"hang-up", "crash"}, []Finding{keyAfterCommit}},
		"key before object":                 {[]string{"crash"}, []Finding{objectLost}},
		"keys in memory":                    {[]string{"crash"}, []Finding{keysForgotten}},
		"keys in memory, slow start":        {[]string{"crash"}, []Finding{keysForgotten}},
		"starts empty":                      {[]string{"crash"}, []Finding{dataLost}},
		"key reserved":                      {[]string{"crash"}, []Finding{keyBlocked}},
		"key reserved, hang-up cancels":     {[]string{"hang-up", "crash"}, []Finding{keyBlocked}},
		"key reserved, retries refused":     {[]string{"crash"}, []Finding{retryRefused, keyBlocked}},
		"key reserved on a lease":           {[]string{"crash"}, []Finding{blockedAWhile}},
	} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			report := runChild(t, fault, "Request-Key", kills)
			wantFindings(t, report, want.findings...)
			for _, r := range report.Results {
				if slices.Contains(want.in, r.Situation) && r.Finding != want.findings[len(want.findings)-1] {
					t.Errorf("%s missed it:\n%s", r.Situation, text(report))
				}
				if r.Made != nil && *r.Made < 0 {
					t.Errorf("%s made %d", r.Situation, *r.Made)
				}
			}
		})
	}
}

func TestRightServersOfEachStylePass(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	form := []string{"--form", "--body", "amount=1&to=x", "--other-body", "amount=2&to=x", "--invalid-body", "to=x"}
	keyInBody := []string{"--key-header", keyHeader, "--key-field", "key"}
	for style, c := range map[string]struct {
		fault, header string
		flags         []string
		passes        int
		want          []Finding
	}{
		"header":                           {"none", "Request-Key", nil, 14, nil},
		"503 while it starts":              {"slow start", "Request-Key", nil, 14, nil},
		"form":                             {"none", "Request-Key", form, 13, nil},
		"key in the body":                  {"none", "", keyInBody, 13, nil},
		"key in a form":                    {"none", "", slices.Concat(form, keyInBody), 12, nil},
		"key in the body, retries refused": {"retries refused", "", keyInBody, 8, []Finding{retryRefused}},
	} {
		t.Run(style, func(t *testing.T) {
			t.Parallel()
			report := runChild(t, c.fault, c.header, 4, c.flags...)
			wantFindings(t, report, c.want...)
			if report.count(Pass) != c.passes || len(report.Unseen) != 1 {
				t.Errorf("want %d passes, got\n%s", c.passes, text(report))
			}
		})
	}
}

func TestKillsTakeEachInstanceInTurnOrAllAtOnce(t *testing.T) {
	for join, want := range map[string]string{"--run": "a b a a b b", "&": "a a a a a b b b b b"} {
		t.Run(join, func(t *testing.T) {
			t.Parallel()
			shared := newToy("none")
			database := httptest.NewServer(shared)
			defer database.Close()
			a, b, starts := address(t), address(t), filepath.Join(t.TempDir(), "starts")
			instance := func(name, addr string) string {
				return fmt.Sprintf("(echo %s >>%q; exec %q instance %s %s)", name, starts, os.Args[0], database.Listener.Addr(), addr)
			}
			runs := []string{"--run", instance("a", a), "--run", instance("b", b)}
			if join == "&" {
				runs = []string{"--run", runs[1] + " & " + runs[3]}
			}
			c := checkerFor(t, slices.Concat(toyFlags("http://"+a, false), runs, []string{"--url", "http://" + b + "/a", "--count", "unused"})...)
			c.kills, c.count = 4, shared.counter(0)
			report, err := c.run(t.Context(), noProgress)
			if err != nil {
				t.Fatal(err)
			}
			wantFindings(t, report)
			log, _ := os.ReadFile(starts)
			got := strings.Fields(string(log))
			if join == "&" {
				slices.Sort(got)
			}
			if strings.Join(got, " ") != want || len(report.Unseen) > 0 {
				t.Errorf("started %v, want %s; unseen: %v", got, want, report.Unseen)
			}
		})
	}
}

func TestACountThatIsOfNoUseEndsTheRun(t *testing.T) {
	for count, want := range map[string]string{
		"echo 7":                         "--count changed by 0",
		"echo count; echo 7":             `one whole number, not "count 7"`,
		"echo no such table >&2; exit 3": "exit status 3: no such table",
	} {
		t.Run(count, func(t *testing.T) {
			t.Parallel()
			report := run(t, newToy("none"), true, "--count", count)
			if got := text(report); report.Err() == nil || report.count(Pass) > 0 || !strings.Contains(got, want) {
				t.Errorf("got %s", got)
			}
		})
	}
}

func TestRunRefusesAURLThatAlreadyAnswers(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	_, err = try(t, append(toyFlags("http://"+l.Addr().String(), false), "--run", "sleep 60", "--count", "echo 0")...)
	if err == nil || !strings.Contains(err.Error(), "already answers") {
		t.Errorf("got %v", err)
	}
}

func TestAServerThatDoesNotStartIsQuoted(t *testing.T) {
	_, err := try(t, append(toyFlags("http://"+address(t), false), "--run", "echo no config >&2; exit 3", "--count", "echo 0")...)
	if err == nil || !strings.Contains(err.Error(), "exit status 3") || !strings.Contains(err.Error(), "no config") {
		t.Errorf("got %v", err)
	}
}

func TestAKillThatTheServerSurvivesProvesNothing(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0") // as a daemon would, outside the group
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	s := &server{urls: []string{"http://" + l.Addr().String()}}
	if s.process, err = startProcess(shell("sleep 60")()); err != nil {
		t.Fatal(err)
	}
	if err := s.kill(t.Context(), pollPause); err == nil || !strings.Contains(err.Error(), "still answers") {
		t.Errorf("got %v", err)
	}
}

func TestADuplicateThatExpiryMayExplainIsNotCalledUnsafe(t *testing.T) {
	t.Parallel()
	report := runChild(t, "keys in memory", "Request-Key", 1, "--window", "1ns")
	if crash := report.Results[len(report.Results)-1]; crash.Finding != outlasted || report.count(Unsafe) > 0 || report.Err() == nil {
		t.Errorf("got %s", text(report))
	}
}

// onlyKills checks a toy in this process, where a restart is a call of restarted.
func onlyKills(t *testing.T, service http.Handler, count counter, kills int, restarted func(*checker), more ...string) Report {
	t.Helper()
	front := httptest.NewServer(service)
	defer front.Close()
	c := checkerFor(t, slices.Concat(toyFlags(front.URL, false), []string{"--count", "unused"}, more)...)
	for _, s := range situations() {
		if s.name != "crash" {
			c.Skip = append(c.Skip, s.name)
		}
	}
	c.kills, c.count, c.latency = kills, count, time.Millisecond
	started := false
	c.servers = []*server{{command: func() *exec.Cmd {
		if started {
			restarted(c)
		}
		started = true
		return shell("sleep 60")()
	}}}
	report, err := c.run(t.Context(), noProgress)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func TestAPassRestsOnJudgedKillsAndCountsTheOthers(t *testing.T) {
	t.Parallel()
	// The first kill alone shows second objects, and it outlasts the window.
	for name, c := range map[string]struct {
		cutting, slow int32 // how many kills cut requests short, and outlast the window
		blocked       bool  // a retry is refused at first
		want          Verdict
		note          string
	}{
		"no other cuts a request short": {1, 1, false, Unclear, "2 of 3"},
		"another does":                  {2, 1, false, Pass, "2 of 3"},
		"no other could have failed":    {3, 3, false, Unclear, "0 of 3"},
		"a lease made it slow":          {3, 1, true, Unclear, "0 of 1"},
	} {
		toy := newToy("none")
		var restarts atomic.Int32
		var seen sync.Map
		var refusals atomic.Int32
		service := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch _, retry := seen.LoadOrStore(r.Header.Get(toy.keyHeader), true); {
			case !retry && restarts.Load() < c.cutting:
				toy.ServeHTTP(httptest.NewRecorder(), r)
				panic(http.ErrAbortHandler)
			case retry && c.blocked && refusals.Add(1) == 1:
				w.WriteHeader(http.StatusConflict)
			default:
				toy.ServeHTTP(w, r)
			}
		})
		report := onlyKills(t, service, toy.counter(0), 3, func(run *checker) {
			toy.mu.Lock()
			defer toy.mu.Unlock()
			if restarts.Add(1) == 1 {
				clear(toy.keys)
			}
			if run.Window = time.Hour; restarts.Load() <= c.slow {
				run.Window = time.Nanosecond
			}
		})
		crash := report.Results[len(report.Results)-1]
		if got := text(report); crash.Verdict != c.want || *crash.Made <= countKeys(crash.Exchanges) ||
			!strings.Contains(got, "Kills judged: "+c.note+". Not judged: ") {
			t.Errorf("%s: want %s, with extra objects explained; got\n%s", name, c.want, got)
		}
	}
}

func TestAnAnsweredObjectThatAKillLosesIsFoundThoughARetryMakesItAgain(t *testing.T) {
	t.Parallel()
	for _, id := range []string{"none", "header:Id"} {
		toy := newToy("none")
		report := onlyKills(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Id", "of-"+r.Header.Get(toy.keyHeader))
			toy.ServeHTTP(w, r)
		}), toy.counter(0), 1, func(*checker) {
			toy.mu.Lock()
			defer toy.mu.Unlock()
			clear(toy.keys)
			toy.madeAt = nil
		}, "--id", id)
		wantFindings(t, report, objectLost)
	}
}

func TestACommandThatLeavesItsGroupIsKilledAllTheSame(t *testing.T) {
	t.Parallel()
	cmd := exec.Command(os.Args[0], "leader")
	left, err := cmd.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	proc, err := startProcess(cmd)
	if err != nil {
		t.Fatal(err)
	}
	_, _ = left.Read(make([]byte, 1))
	if proc.kill(); proc.err == nil {
		t.Error("the kill waited for the command to end by itself")
	}
}
