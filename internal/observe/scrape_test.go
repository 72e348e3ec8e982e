package observe

import (
	"testing"
)

func TestAddedSeriesAreGroupedAndTheirLabelsStayText(t *testing.T) {
	var s Scrape
	for _, name := range []string{"plain", "a\"b\\c\nd"} {
		s.Gauge("waiting", "How many wait.", 12345678, "name", name)
		s.Counter("sent_total", "How many went.", 0.5, "name", name, "to", "é")
	}
	const want = `# HELP waiting How many wait.
# TYPE waiting gauge
waiting{name="plain"} 12345678
waiting{name="a\"b\\c\nd"} 12345678
# HELP sent_total How many went.
# TYPE sent_total counter
sent_total{name="plain",to="é"} 0.5
sent_total{name="a\"b\\c\nd",to="é"} 0.5
`
	if got := s.String(); got != want {
		t.Errorf("got %s", got)
	}
}
