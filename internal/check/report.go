package check

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// Result is what happened in one situation.
type Result struct {
	Situation string `json:"situation"`
	Sent      string `json:"sent"`
	Received  string `json:"received"`
	Finding
	Exchanges []Exchange `json:"exchanges,omitempty"`
}

// Report is the results of a run.
type Report struct {
	Judged  bool     `json:"judged"`
	Results []Result `json:"results"`
}

// Run plays every situation against t, which must have passed Load.
func Run(ctx context.Context, t Target) (Report, error) {
	report, client := Report{Judged: true}, newClient()
	for _, s := range situations() {
		p := &play{Target: t, ctx: ctx, client: client}
		f, start := Finding{Verdict: Skipped}, time.Now()
		if report.Judged {
			f = s.play(p)
		}
		if ctx.Err() != nil {
			return Report{}, errors.New("interrupted")
		}
		switch {
		case f == leak || f == payloadIgnored || f == endpointIgnored: // no expiry explains these
		case f.Verdict == Unsafe && t.Window > 0 && time.Since(start) > t.Window:
			f = unclear("This took longer than --window, so the key may have expired in between.")
		case f.Verdict == Unsafe && report.found(keyIgnored):
			f = keyIgnored // the cause of every duplicate
		case f == checkThenInsert && report.found(payloadInKey) && !report.found(checkThenInsert) && p.sent(t.OtherBody):
			f = payloadInKey // two payloads make two objects even without a race
		}
		if s.essential && f.Verdict == Unclear {
			report.Judged = false
		}
		report.Results = append(report.Results, Result{s.name, s.sent, summarize(p.log), f, p.log})
	}
	return report, nil
}

// Err is nil if the endpoint was judged and nothing is unsafe.
func (r Report) Err() error {
	switch {
	case r.count(Unsafe) > 0:
		return errors.New("this endpoint is not safe to retry")
	case !r.Judged:
		return errors.New("cannot judge this endpoint")
	}
	return nil
}

func (r Report) found(f Finding) bool {
	return slices.ContainsFunc(r.Results, func(result Result) bool { return result.Finding == f })
}

func (r Report) count(v Verdict) (n int) {
	for _, result := range r.Results {
		if result.Verdict == v {
			n++
		}
	}
	return n
}

// summarize tells what came back. A letter stands for each id; a race is counted.
func summarize(log []Exchange) string {
	var ids, answers []string
	counts := map[string]int{}
	for _, e := range log {
		answer := strconv.Itoa(e.Status)
		if e.Error != "" {
			answer = "no answer"
		}
		counts[answer]++
		if e.Key != log[0].Key && len(log) == 3 && log[1].Key == log[0].Key {
			answer = "on a new key " + answer
		}
		if e.created() {
			if !slices.Contains(ids, e.ID) {
				ids = append(ids, e.ID)
			}
			answer += fmt.Sprintf(" %c", 'A'+slices.Index(ids, e.ID))
		}
		answers = append(answers, answer)
	}
	if len(log) < racers {
		return strings.Join(answers, ", ")
	}
	answers = answers[:0]
	for _, answer := range slices.Sorted(maps.Keys(counts)) {
		answers = append(answers, fmt.Sprintf("%d×%s", counts[answer], answer))
	}
	return fmt.Sprintf("%s; keys %d, ids %d", strings.Join(answers, " "), len(log)/racers, len(ids))
}

// WriteJSON writes the report for a program; with verbose, also the exchanges.
func (r Report) WriteJSON(w io.Writer, verbose bool) error {
	if !verbose {
		r.Results = slices.Clone(r.Results)
		for i := range r.Results {
			r.Results[i].Exchanges = nil
		}
	}
	enc := json.NewEncoder(w)
	enc.SetIndent("", "  ")
	return enc.Encode(r)
}

// WriteText writes the report for a person; with verbose, also the exchanges.
func (r Report) WriteText(w io.Writer, verbose bool) error {
	var text strings.Builder
	line := func(format string, args ...any) {
		text.WriteString(strings.TrimRight(printable(fmt.Sprintf(format, args...)), " ") + "\n")
	}
	const row = "%-8s %-21s %-30s %s"
	line(row, "VERDICT", "SITUATION", "SENT", "CAME BACK (a letter for each id)")
	for _, result := range r.Results {
		switch result.Verdict {
		case Skipped:
			line("%-8s %-21s %s", result.Verdict, result.Situation, result.Advice)
			continue
		case Unsafe:
			result.Verdict = "UNSAFE"
		}
		line(row, result.Verdict, result.Situation, result.Sent, result.Received)
		if result.Advice != "" {
			line("         %s", strings.TrimPrefix(result.Fault+": "+result.Advice, ": "))
		}
		for _, e := range result.Exchanges {
			if !verbose {
				break
			}
			who := ""
			if e.OtherClient {
				who = ", as the other client"
			}
			line("         > POST %s, key %s%s: %s", e.URL, e.Key, who, e.Body)
			line("         < %s %s", cmp.Or(e.Error, strconv.Itoa(e.Status)), e.Response)
		}
	}
	line("")
	line("%d pass, %d unsafe, %d differ without harm, %d unclear, %d skipped",
		r.count(Pass), r.count(Unsafe), r.count(Differs), r.count(Unclear), r.count(Skipped))
	_, err := io.WriteString(w, text.String())
	return err
}

// printable keeps a server's text from steering the terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, s)
}
