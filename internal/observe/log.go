package observe

import (
	"fmt"
	"io"
	"log"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/cli"
	"orderd/internal/db"
)

// NewLog makes the log that --log-level and --log-format ask for. Call flush
// before the program ends.
func NewLog(w io.Writer, level, format string) (_ zerolog.Logger, flush func(), _ error) {
	least, ok := map[string]zerolog.Level{
		"debug": zerolog.DebugLevel, "info": zerolog.InfoLevel, "warn": zerolog.WarnLevel, "error": zerolog.ErrorLevel,
	}[strings.ToLower(level)]
	if !ok {
		return zerolog.Nop(), nil, fmt.Errorf("--log-level %q: give debug, info, warn or error", level)
	}
	if format != "auto" && format != "json" && format != "text" && format != "console" {
		return zerolog.Nop(), nil, fmt.Errorf("--log-format %q: give auto, json or text", format)
	}
	terminal := cli.IsTerminal(w)
	lines := newBuffer(w)
	w = lines
	if format != "json" && (format != "auto" || terminal) {
		w = zerolog.ConsoleWriter{
			Out: w, NoColor: !terminal, TimeFormat: time.TimeOnly,
			FieldsOrder: []string{"method", "route", "status", "outcome", "code", "client"},
		}
	}
	return zerolog.New(w).Level(least).Hook(zerolog.HookFunc(stamp)), lines.Flush, nil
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
