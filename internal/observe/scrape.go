package observe

import (
	"fmt"
	"strconv"
	"strings"
)

// Scrape gathers the series of one answer to /metrics. They may be added in any
// order; those of one name share the help text of the first.
type Scrape struct {
	names    []string
	families map[string]*strings.Builder
}

// Gauge adds a value that goes up and down. Labels are name, value, name, value.
func (s *Scrape) Gauge(name, help string, value float64, labels ...string) {
	writeSample(s.family(name, "gauge", help), name, value, labels...)
}

// Counter adds a value that only goes up. Its name ends in _total.
func (s *Scrape) Counter(name, help string, value float64, labels ...string) {
	writeSample(s.family(name, "counter", help), name, value, labels...)
}

func (s *Scrape) family(name, kind, help string) *strings.Builder {
	text, ok := s.families[name]
	if !ok {
		text = new(strings.Builder)
		fmt.Fprintf(text, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, help, kind)
		s.names, s.families[name] = append(s.names, name), text
	}
	return text
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func writeSample(text *strings.Builder, name string, value float64, labels ...string) {
	var pairs []string
	for i := 0; i+1 < len(labels); i += 2 {
		pairs = append(pairs, labels[i]+`="`+labelEscapes.Replace(labels[i+1])+`"`)
	}
	if len(pairs) > 0 {
		name += "{" + strings.Join(pairs, ",") + "}"
	}
	text.WriteString(name + " " + strconv.FormatFloat(value, 'f', -1, 64) + "\n")
}

func (s *Scrape) text() string {
	var all strings.Builder
	for _, name := range s.names {
		all.WriteString(s.families[name].String())
	}
	return all.String()
}
