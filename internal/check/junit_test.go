package check

import (
	"encoding/xml"
	"errors"
	"strings"
	"testing"
)

func TestTheJUnitFileFailsWheneverTheCommandDoes(t *testing.T) {
	const odd = "<a href=\"x\">&\x00\x1b\xff]]>"
	of := func(findings ...Finding) (r Report) {
		for _, f := range findings {
			r.Results = append(r.Results, Result{Situation: "race", Received: odd, Finding: f})
		}
		r.Judged = r.count(Unclear) == 0 && r.count(Skipped) < len(findings)
		return r
	}
	for name, c := range map[string]struct {
		report                           Report
		err                              error
		cases, failures, errors, skipped int
	}{
		"harmless":    {of(pass, inFlight, skipped("--run")), nil, 3, 0, 0, 1},
		"bad":         {of(leak, keyIgnored, unclear(odd)), nil, 3, 2, 1, 0},
		"all skipped": {of(skipped("--run")), nil, 2, 0, 1, 1},
		"no start":    {Report{}, errors.New(odd), 1, 0, 1, 0},
	} {
		var file strings.Builder
		var got struct {
			Suite junitSuite `xml:"testsuite"`
		}
		if err := errors.Join(c.report.WriteJUnit(&file, c.err), xml.Unmarshal([]byte(file.String()), &got)); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		for element, n := range map[string][2]int{
			"<testcase ": {c.cases, got.Suite.Tests}, "<failure ": {c.failures, got.Suite.Failures},
			"<error ": {c.errors, got.Suite.Errors}, "<skipped ": {c.skipped, got.Suite.Skipped},
		} {
			if n[0] != n[1] || n[0] != strings.Count(file.String(), element) {
				t.Errorf("%s: want %d of %s in\n%s", name, n[0], element, &file)
			}
		}
	}
}
