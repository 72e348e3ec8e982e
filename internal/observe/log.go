package observe

import (
	"fmt"
	"io"
	"log"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"orderd/internal/cli"
)

// NewLog makes the log that --log-level and --log-format ask for.
func NewLog(w io.Writer, level, format string) (zerolog.Logger, error) {
	least, ok := map[string]zerolog.Level{
		"debug": zerolog.DebugLevel, "info": zerolog.InfoLevel, "warn": zerolog.WarnLevel, "error": zerolog.ErrorLevel,
	}[strings.ToLower(level)]
	if !ok {
		return zerolog.Nop(), fmt.Errorf("--log-level %q: give debug, info, warn or error", level)
	}
	if format != "auto" && format != "json" && format != "text" && format != "console" {
		return zerolog.Nop(), fmt.Errorf("--log-format %q: give auto, json or text", format)
	}
	terminal := cli.IsTerminal(w)
	w = zerolog.SyncWriter(w)
	if format != "json" && (format != "auto" || terminal) {
		w = zerolog.ConsoleWriter{
			Out: w, NoColor: !terminal, TimeFormat: time.TimeOnly,
			FieldsOrder: []string{"method", "route", "status", "outcome", "code", "client"},
		}
	}
	return zerolog.New(w).Level(least).Hook(zerolog.HookFunc(stamp)), nil
}

// stamp has milliseconds, which zerolog's own offers only through a global.
func stamp(e *zerolog.Event, _ zerolog.Level, _ string) {
	e.Str(zerolog.TimestampFieldName, time.Now().UTC().Truncate(time.Millisecond).Format(time.RFC3339Nano))
}

// Warnings is a standard logger whose lines become warnings in l.
func Warnings(l zerolog.Logger) *log.Logger { return log.New(warnings{l}, "", 0) }

type warnings struct{ log zerolog.Logger }

func (w warnings) Write(line []byte) (int, error) {
	w.log.Warn().Str("detail", strings.TrimSpace(string(line))).Msg("http")
	return len(line), nil
}
