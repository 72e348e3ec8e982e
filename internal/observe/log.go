// Package observe is how any part of orderd tells operators what it does: the log,
// and the series of a metrics scrape. It knows nothing of HTTP.
package observe

import (
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"

	"orderd/internal/db"
)

// Log is a logger that never holds up its caller, whatever its output does.
type Log struct {
	zerolog.Logger
	lines *Buffer
}

// NewLog makes the log that --log-level and --log-format ask for. Flush it
// before the program ends.
func NewLog(w io.Writer, level, format string) (*Log, error) {
	least, err := parseLevel(level)
	if err != nil {
		return nil, err
	}
	terminal := IsTerminal(w)
	asText, err := wantsText(format, terminal)
	if err != nil {
		return nil, err
	}

	lines := NewBuffer(w)
	var out io.Writer = lines
	if asText {
		out = zerolog.ConsoleWriter{
			Out:         lines,
			NoColor:     !terminal,
			TimeFormat:  time.TimeOnly,
			FieldsOrder: []string{"method", "route", "status", "outcome", "code", "client"},
		}
	}
	logger := zerolog.New(out).Level(least).Hook(zerolog.HookFunc(addTime))
	return &Log{Logger: logger, lines: lines}, nil
}

func parseLevel(level string) (zerolog.Level, error) {
	switch strings.ToLower(level) {
	case "debug":
		return zerolog.DebugLevel, nil
	case "info":
		return zerolog.InfoLevel, nil
	case "warn":
		return zerolog.WarnLevel, nil
	case "error":
		return zerolog.ErrorLevel, nil
	default:
		return zerolog.NoLevel, fmt.Errorf("--log-level %q: give debug, info, warn or error", level)
	}
}

func wantsText(format string, terminal bool) (bool, error) {
	switch format {
	case "auto":
		return terminal, nil
	case "json":
		return false, nil
	case "text", "console":
		return true, nil
	default:
		return false, fmt.Errorf("--log-format %q: give auto, json or text", format)
	}
}

// Flush writes out the last lines, unless the output has stalled.
func (l *Log) Flush() { l.lines.Flush() }

// Show writes lines to another output, such as stdout, and waits no longer than Flush
// does. It says whether they were written; if not, they count as dropped.
func (l *Log) Show(w io.Writer, lines string) bool {
	out := NewBuffer(w)
	_, _ = io.WriteString(out, lines) // a Buffer never fails
	flushed := out.Flush()
	if !flushed || out.dropped.Load() > 0 {
		l.lines.drop([]byte(lines))
		return false
	}
	return true
}

// Measure adds the log's own series to a scrape.
func (l *Log) Measure(s *Scrape) {
	s.Counter("orderd_log_dropped_lines_total", "Lines dropped because the output was closed, full or too slow.", float64(l.lines.dropped.Load()))
}

// IsTerminal says whether a person is likely to be watching w.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && isatty.IsTerminal(f.Fd())
}

// addTime stamps a line to the millisecond. zerolog's own Timestamp does that only if
// a global is set.
func addTime(e *zerolog.Event, _ zerolog.Level, _ string) {
	e.Str(zerolog.TimestampFieldName, db.Time(time.Now().UnixMilli()).RFC3339())
}

// Warnings adapts l for http.Server's ErrorLog. Each line becomes a warning.
func Warnings(l zerolog.Logger) *log.Logger { return log.New(warnings{l}, "", 0) }

type warnings struct{ log zerolog.Logger }

func (w warnings) Write(line []byte) (int, error) {
	w.log.Warn().Str("detail", strings.TrimSpace(string(line))).Msg("http")
	return len(line), nil
}

// Trouble keeps a job that retries often from flooding the log. Call the function that
// it returns with the result of every try: only the first error in a row is logged.
func Trouble(log zerolog.Logger, what string) func(error) {
	var ongoing bool
	return func(err error) {
		if err != nil && !ongoing {
			log.Warn().Err(err).Msg(what + "; it will be tried again")
		}
		ongoing = err != nil
	}
}
