package observe

import (
	"strings"
	"testing"

	"github.com/rs/zerolog"

	"orderd/internal/db"
)

func TestAddedSeriesAreGroupedAndTheirLabelsStayText(t *testing.T) {
	o := New(zerolog.Nop())
	o.Collect(func(s *Scrape) {
		for _, name := range []string{"plain", "a\"b\\c\nd"} {
			s.Gauge("waiting", "How many wait.", 12345678, "name", name)
			s.Counter("sent_total", "How many went.", 0.5, "name", name, "to", "é")
		}
	})
	const want = `# HELP waiting How many wait.
# TYPE waiting gauge
waiting{name="plain"} 12345678
waiting{name="a\"b\\c\nd"} 12345678
# HELP sent_total How many went.
# TYPE sent_total counter
sent_total{name="plain",to="é"} 0.5
`
	if got := o.Metrics(db.Stats{}, 0); !strings.Contains(got, want) {
		t.Errorf("got %s", got)
	}
}
