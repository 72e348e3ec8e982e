package observe

import (
	"strconv"
	"strings"

	"github.com/VictoriaMetrics/metrics"
)

// MeasureProcess adds the metrics library's process_ series, which depend on the
// system. The library writes them without help or type, so they are parsed and added anew.
func MeasureProcess(s *Scrape) {
	var text strings.Builder
	metrics.WriteProcMetrics(&text)
	for line := range strings.Lines(text.String()) {
		name, number, _ := strings.Cut(strings.TrimSpace(line), " ")
		value, err := strconv.ParseFloat(number, 64)
		if err != nil {
			continue
		}
		if strings.HasSuffix(name, "_total") {
			s.Counter(name, processHelp(name), value)
		} else {
			s.Gauge(name, processHelp(name), value)
		}
	}
}

// processHelp makes a help text from the first prefix that fits, and the rest of the name.
func processHelp(name string) string {
	kinds := []struct{ prefix, help string }{
		{"process_cpu_", "Processor time used"},
		{"process_resident_", "Memory held in RAM"},
		{"process_virtual_", "Address space"},
		{"process_io_storage_", "Traffic that reached the disk"},
		{"process_io_", "Reads and writes of files and sockets"},
		{"process_pressure_", "Time for which the control group lacked a resource"},
		{"process_start_", "When the process started, since 1970"},
		{"process_", "The system's figure for this process"},
	}
	for _, kind := range kinds {
		if detail, ok := strings.CutPrefix(strings.TrimSuffix(name, "_total"), kind.prefix); ok {
			return kind.help + " (" + strings.ReplaceAll(detail, "_", " ") + ")."
		}
	}
	return name
}
