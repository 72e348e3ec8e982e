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
	least, ok := map[string]zerolog.Level{
		"debug": zerolog.DebugLevel, "info": zerolog.InfoLevel, "warn": zerolog.WarnLevel, "error": zerolog.ErrorLevel,
	}[strings.ToLower(level)]
	if !ok {
		return nil, fmt.Errorf("--log-level %q: give debug, info, warn or error", level)
	}
	if format != "auto" && format != "json" && format != "text" && format != "console" {
		return nil, fmt.Errorf("--log-format %q: give auto, json or text", format)
	}
	terminal := IsTerminal(w)
	lines := NewBuffer(w)
	w = lines
	if format != "json" && (format != "auto" || terminal) {
		w = zerolog.ConsoleWriter{
			Out: w, NoColor: !terminal, TimeFormat: time.TimeOnly,
			FieldsOrder: []string{"method", "route", "status", "outcome", "code", "client"},
		}
	}
	return &Log{zerolog.New(w).Level(least).Hook(zerolog.HookFunc(stamp)), lines}, nil
}

// Flush writes out the last lines, unless the output has stalled.
func (l *Log) Flush() { l.lines.Flush() }

// Show writes lines to another output, such as stdout, and gives up as Flush
// does. It says whether they were written; if not, they count as dropped.
func (l *Log) Show(w io.Writer, lines string) bool {
	out := NewBuffer(w)
	_, _ = io.WriteString(out, lines)
	if out.Flush() && out.dropped.Load() == 0 {
		return true
	}
	l.lines.drop([]byte(lines))
	return false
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

// stamp has milliseconds, which zerolog's own offers only through a global.
func stamp(e *zerolog.Event, _ zerolog.Level, _ string) {
	e.Str(zerolog.TimestampFieldName, db.Time(time.Now().UnixMilli()).RFC3339())
}

// Warnings is a standard logger whose lines become warnings in l.
func Warnings(l zerolog.Logger) *log.Logger { return log.New(warnings{l}, "", 0) }

type warnings struct{ log zerolog.Logger }

func (w warnings) Write(line []byte) (int, error) {
	w.log.Warn().Str("detail", strings.TrimSpace(string(line))).Msg("http")
	return len(line), nil
}

// Trouble is for something that is tried often. Told of each try, it logs the first
// of a run of errors.
func Trouble(log zerolog.Logger, what string) func(error) {
	var ongoing bool
	return func(err error) {
		if err != nil && !ongoing {
			log.Warn().Err(err).Msg(what + "; it will be tried again")
		}
		ongoing = err != nil
	}
}
