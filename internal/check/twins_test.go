package check

import (
	"cmp"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

// service is a toy, how it is deployed, and what the check is told of it.
type service struct {
	fault     string
	front     front
	instances int
	path      string        // after /a
	delay     time.Duration // until an object can be counted
	flags     []string
}

func (s service) with(fault string, flags ...string) service {
	s.fault, s.flags = fault, slices.Concat(s.flags, flags)
	return s
}

func (s service) check(t *testing.T) Report {
	t.Helper()
	toy := newToy(s.fault)
	if s.front == nil {
		s.front = plain
	}
	var args []string
	for i := range cmp.Or(s.instances, 1) {
		server := httptest.NewServer(s.front(toy))
		defer server.Close()
		if i == 0 {
			args = toyFlags(server.URL, true)[2:]
		}
		args = append(args, "--url", server.URL+"/a"+s.path)
	}
	c := checkerFor(t, slices.Concat(args, []string{"--count", "unused"}, s.flags)...)
	c.count = toy.counter(s.delay)
	report, err := c.run(t.Context(), noProgress)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

// To look for false alarms: go test ./internal/check -run 'Twin/./right|RightServers|KillsTake' -count 20
func TestEachFaultIsCaughtAndItsTwinPasses(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	subtest, wait := together(t)
	defer wait()
	var (
		right  = service{}
		two    = service{instances: 2}
		locked = service{instances: 2, front: lockedInProcess}
		late   = service{front: succeedsWith(202), delay: 20 * time.Millisecond, flags: []string{"--settle", "60ms"}}
		unique = service{flags: []string{"--body", `{"amount":1,"ref":"r-{{key}}"}`, "--other-body", `{"amount":2,"ref":"r-{{key}}"}`}}
		put    = service{front: only("PUT"), path: "/{{key}}", flags: []string{"--method", "PUT"}}
		ownID  = service{front: keyAsID, path: "/{{key}}", flags: []string{"--method", "PUT", "--id", "header:Id"}}
		patch  = service{front: only("PATCH"), path: "/7", flags: []string{"--method", "patch"}}
		empty  = service{front: succeedsWith(204), flags: []string{"--id", "none"}}
		graph  = service{front: graphQL, flags: []string{"--error-field", "errors"}}
		start  = service{front: slowStart}
	)
	type wrong struct {
		service
		found Finding
	}
	impatient := []string{"--patience", "10ms"}
	for name, c := range map[string]struct {
		right service
		wrong []wrong
	}{
		"plain": {right, []wrong{
			{service{front: runsOut(429, 25), flags: impatient}, cutOff},
			{service{front: runsOut(401, 25), flags: impatient}, cutOff},
			{right.with("retries denied"), retryDenied},
		}},
		"refused in flight": {right.with("409 in a race"), []wrong{{right.with("422 in a race"), retryDenied}}},
		"two instances": {locked, []wrong{
			{locked.with("check-then-insert"), lockInProcess},
			{service{instances: 2, front: keysInProcess}, keysPerInstance},
		}},
		"202":                    {late, []wrong{{late.with("replays and inserts"), hiddenDuplicate}}},
		"lease":                  {right.with("timed lease, hang-up cancels"), []wrong{{right.with("timed lease, key after object, hang-up cancels"), keyAfterCommit}}},
		"Location":               {two.with("", "--id", "header:Location"), []wrong{{two.with("replay loses Location"), locationLost}}},
		"floats":                 {right.with("float hash"), []wrong{{right.with("float hash, exact amounts"), floatHash}}},
		"unique field":           {unique, []wrong{{unique.with("payload ignored"), payloadIgnored}, {unique.with("global keys"), leak}}},
		"PUT":                    {put, []wrong{{put.with("payload ignored"), payloadIgnored}}},
		"PUT with the key as id": {ownID, []wrong{{ownID.with("replays and inserts"), hiddenDuplicate}}},
		"PATCH":                  {patch, []wrong{{patch.with("no keys"), keyIgnored}}},
		"204": {empty, []wrong{
			{empty.with("no keys"), keyIgnored},
			{empty.with("check-then-insert"), checkThenInsert},
			{empty.with("payload ignored"), payloadIgnored},
			{empty.with("raw bytes in the key"), payloadInKey},
			{empty.with("global keys"), leak},
		}},
		"GraphQL":             {graph, []wrong{{graph.with("payload ignored"), payloadIgnored}, {graph.with("retries denied"), retryDenied}}},
		"503 while it starts": {start, []wrong{{start.with("no keys"), keyIgnored}}},
	} {
		subtest(name+"/right", func(t *testing.T) {
			// Some twins make another defensible choice. Only expiry and crash lack input.
			report := c.right.check(t)
			if report.Err() != nil || report.count(Skipped) != 2 || c.right.fault == "" && report.count(Differs) > 0 {
				t.Errorf("got %v and\n%s", report.Err(), text(report))
			}
		})
		for _, w := range c.wrong {
			subtest(name+"/wrong", func(t *testing.T) {
				if w.found != keyAfterCommit && w.found != cutOff {
					w.service = w.with(w.fault, "--skip", "hang-up") // the slowest
				}
				report := w.check(t)
				if !report.found(w.found) || (report.Err() == nil) != w.found.harmless() || w.found.Verdict != Unsafe && report.count(Unsafe) > 0 {
					t.Errorf("want %v, got %v and\n%s", w.found, report.Err(), text(report))
				}
			})
		}
	}
}

func TestAdviceNamesTheFlagThatIsMissing(t *testing.T) {
	t.Parallel()
	for flag, s := range map[string]service{
		"--settle":      {front: succeedsWith(202), delay: time.Minute},
		"--skip":        {flags: []string{"--invalid-body", `{"amount":1}`}},
		"--patience":    {fault: "key reserved, hang-up cancels", flags: []string{"--patience", "50ms"}},
		"{{key}}":       {flags: []string{"--body", `{"amount":1,"ref":"r"}`}},
		"--method":      {front: only("PUT")},
		"--id none":     {front: succeedsWith(204)},
		"--error-field": {front: graphQL},
	} {
		report := s.check(t)
		if report.Err() == nil || !strings.Contains(text(report)+report.Err().Error(), flag) || flag != "--patience" && report.count(Unsafe) > 0 {
			t.Errorf("want %s, got\n%s", flag, text(report))
		}
	}
}

func TestARightServiceThatStopsAnsweringAnywhereIsNeitherPassedNorAccused(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	total := 0
	for _, r := range (service{}).check(t).Results {
		total += len(r.Exchanges)
	}
	for after := int32(0); int(after) < total-2; after += 1 + after/25*7 {
		status := []int{400, 401, 403, 429, 500}[after%5]
		report := service{front: runsOut(status, after), flags: []string{"--patience", "1ms"}}.check(t)
		if report.Judged || report.Err() == nil || report.count(Unsafe) > 0 {
			t.Errorf("%d after %d requests:\n%s", status, after, text(report))
		}
	}
}

func TestASkippedSituationIsNotPlayedAndSaysSo(t *testing.T) {
	t.Parallel()
	report := service{}.with("500 in a race", "--skip", "race", "--skip", "Race-of-two-payloads", "--skip", "lost response", "--skip", "hang-up").check(t)
	if report.Err() != nil || strings.Count(text(report), "Left out by --skip") != 4 {
		t.Errorf("got %s", text(report))
	}
	var all service
	for _, s := range situations() {
		all = all.with("", "--skip", s.name)
	}
	if report := all.check(t); report.Judged || report.Err() == nil {
		t.Errorf("got %s", text(report))
	}
}

func TestSkippingLostResponseDoesNotTurnARefusedRetryIntoABlockedKey(t *testing.T) {
	apitest.SkipIfShort(t)
	t.Parallel()
	report := service{}.with("retries refused", "--skip", "lost response", "--patience", "10ms").check(t)
	if report.Err() != nil {
		t.Errorf("got %s", text(report))
	}
}
