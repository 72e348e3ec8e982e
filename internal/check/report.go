package check

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

// Result is what happened in one situation.
type Result struct {
	Situation string `json:"situation"`
	Sent      string `json:"sent"`
	Received  string `json:"received"`
	Made      *int   `json:"made,omitempty"` // by --count
	Note      string `json:"note,omitempty"` // how to read the figures
	Finding
	Exchanges []Exchange `json:"exchanges,omitempty"`
}

// Report is the results of a run.
type Report struct {
	Judged  bool     `json:"judged"`
	Results []Result `json:"results"`
	Unseen  []string `json:"unseen,omitempty"` // what the run could not look for
}

// Err is nil if every situation that was played was judged, and none is unsafe.
func (r Report) Err() error {
	switch {
	case r.count(Unsafe) > 0:
		return errors.New("this endpoint is not safe to retry")
	case r.found(raceErrors):
		return errors.New("this endpoint fails when requests race")
	case r.count(Unclear) > 0 && r.count(Pass) == 0:
		return errors.New("cannot judge this endpoint")
	case r.count(Unclear) > 0:
		return errors.New("cannot judge this endpoint while a situation is unclear; follow its advice, or leave it out with --skip")
	case !r.Judged:
		return errors.New("cannot judge this endpoint, since every situation was skipped")
	}
	return nil
}

func (r Report) found(f Finding) bool {
	return slices.ContainsFunc(r.Results, func(result Result) bool { return result.Finding == f })
}

func (r Report) count(v Verdict) int {
	n := 0
	for _, result := range r.Results {
		if result.Verdict == v {
			n++
		}
	}
	return n
}

// maxListed is how many answers fit on a line.
const maxListed = 6

// summarize tells what came back, in one line.
func summarize(log []Exchange) string {
	var ids []string
	for _, e := range log {
		if e.created() && !slices.Contains(ids, e.ID) {
			ids = append(ids, e.ID)
		}
	}
	if len(log) <= maxListed {
		return listAnswers(log, ids)
	}
	return fmt.Sprintf("%s; keys %d, ids %d", countAnswers(log), countKeys(log), len(ids))
}

// listAnswers gives each answer in order, with a letter for its id: "201 A, 201 A".
func listAnswers(log []Exchange, ids []string) string {
	// A key that is used twice may be followed by one request that tries a new key.
	endsWithNewKey := len(log) == 3 && log[1].Key == log[0].Key
	var answers []string
	for _, e := range log {
		answer := describe(e)
		if endsWithNewKey && e.Key != log[0].Key {
			answer = "on a new key " + answer
		}
		if e.created() {
			answer += fmt.Sprintf(" %c", 'A'+slices.Index(ids, e.ID))
		}
		answers = append(answers, answer)
	}
	return strings.Join(answers, ", ")
}

// countAnswers counts the answers of each kind: "24×201, 24×422".
func countAnswers(log []Exchange) string {
	counts := map[string]int{}
	for _, e := range log {
		counts[describe(e)]++
	}
	var kinds []string
	for _, answer := range slices.Sorted(maps.Keys(counts)) {
		kinds = append(kinds, fmt.Sprintf("%d×%s", counts[answer], answer))
	}
	return strings.Join(kinds, ", ")
}

func describe(e Exchange) string {
	switch {
	case e.HungUp:
		return "hung up"
	case e.Error != "":
		return "no answer"
	case e.Refusal:
		return strconv.Itoa(e.Status) + " refused"
	default:
		return strconv.Itoa(e.Status)
	}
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
	advised := map[Finding]bool{}
	for _, result := range r.Results {
		if result.Made != nil {
			result.Received += fmt.Sprintf("; made %d", *result.Made)
		}
		switch result.Verdict {
		case Skipped:
			line("%-8s %-21s %s", result.Verdict, result.Situation, result.Advice)
			continue
		case Unsafe:
			result.Verdict = "UNSAFE"
		}
		line(row, result.Verdict, result.Situation, result.Sent, result.Received)
		switch {
		case result.Fault != "" && advised[result.Finding]:
			line("         %s, as above.", result.Fault)
		case result.Advice != "":
			line("         %s", result.sentence())
		}
		advised[result.Finding] = true
		if result.Note != "" {
			line("         %s", result.Note)
		}
		if !verbose {
			continue
		}
		for _, e := range result.Exchanges {
			line("         > %s %s, key %s: %s", e.Method, e.URL, describeKey(e), e.Body)
			line("         < %s %s", cmp.Or(e.Error, strconv.Itoa(e.Status)), e.Response)
		}
	}
	line("")
	line("%d pass, %d unsafe, %d differ without harm, %d unclear, %d skipped",
		r.count(Pass), r.count(Unsafe), r.count(Differs), r.count(Unclear), r.count(Skipped))
	for _, unseen := range r.Unseen {
		line("%s", unseen)
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// describeKey is a request's key, and anything unusual in how it was sent.
func describeKey(e Exchange) string {
	switch {
	case e.OtherClient:
		return e.Key + ", as the other client"
	case e.KeyHeader != "":
		return e.Key + " in " + e.KeyHeader
	default:
		return e.Key
	}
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
