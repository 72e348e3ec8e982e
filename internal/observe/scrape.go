package observe

import (
	"fmt"
	"io"
	"strconv"
	"strings"
)

// ScrapeType is the content type of a Scrape's text.
const ScrapeType = "text/plain; version=0.0.4; charset=utf-8"

// Scrape gathers the series of one answer to /metrics, in Prometheus's text format.
// They may be added in any order; those of one name share the help text of the first.
// The zero value is empty.
//
// The metrics library keeps the counters and histograms, but cannot write a whole
// scrape: it has no help texts, writes types only if a global is set, and does not
// escape labels.
type Scrape struct {
	names    []string // in the order in which they were first added
	families map[string]*strings.Builder
}

// Gauge adds a value that goes up and down. Labels are name, value, name, value.
func (s *Scrape) Gauge(name, help string, value float64, labels ...string) {
	writeSample(s.Family(name, "gauge", help), name, value, labels)
}

// Counter adds a value that only goes up. Its name ends in _total.
func (s *Scrape) Counter(name, help string, value float64, labels ...string) {
	writeSample(s.Family(name, "counter", help), name, value, labels)
}

// Family returns where to write the samples of one name, below its HELP and TYPE lines.
func (s *Scrape) Family(name, kind, help string) io.Writer {
	if family, ok := s.families[name]; ok {
		return family
	}
	family := new(strings.Builder)
	fmt.Fprintf(family, "# HELP %s %s\n", name, help)
	fmt.Fprintf(family, "# TYPE %s %s\n", name, kind)
	if s.families == nil {
		s.families = map[string]*strings.Builder{}
	}
	s.families[name] = family
	s.names = append(s.names, name)
	return family
}

// String returns all that was added.
func (s *Scrape) String() string {
	var all strings.Builder
	for _, name := range s.names {
		all.WriteString(s.families[name].String())
	}
	return all.String()
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func writeSample(w io.Writer, name string, value float64, labels []string) {
	var pairs []string
	for i := 0; i+1 < len(labels); i += 2 {
		pairs = append(pairs, labels[i]+`="`+labelEscapes.Replace(labels[i+1])+`"`)
	}
	if len(pairs) > 0 {
		name += "{" + strings.Join(pairs, ",") + "}"
	}
	fmt.Fprintln(w, name, strconv.FormatFloat(value, 'f', -1, 64))
}
