package cli

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/pflag"
)

// noVariable is the annotation of a flag that only the command line may set.
const noVariable = "no variable"

// readVariables gives each flag that was not set the value of its ORDERD_
// variable. It returns the first error.
func readVariables(flags *pflag.FlagSet, getenv func(string) string) error {
	var unset []*pflag.Flag
	flags.VisitAll(func(f *pflag.Flag) {
		_, barred := f.Annotations[noVariable]
		if !barred && !f.Hidden && !f.Changed {
			unset = append(unset, f)
		}
	})
	for _, f := range unset {
		name := "ORDERD_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		for _, value := range splitVariable(f, getenv(name)) {
			if err := flags.Set(f.Name, value); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	return nil
}

// splitVariable returns the values that a variable's text holds for f. A flag that
// may be repeated takes one from each line.
func splitVariable(f *pflag.Flag, text string) []string {
	if text == "" {
		return nil
	}
	if _, repeatable := f.Value.(pflag.SliceValue); repeatable {
		return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' || r == '\r' })
	}
	return []string{text}
}

// duration is a flag that reads Go's durations, and days: 30d, 1d12h.
type duration time.Duration

var leadingDays = regexp.MustCompile(`^([0-9.]+)d([0-9].*)?$`)

var errNotADuration = errors.New("give a number and a unit, such as 90m, 72h or 30d, of at most 292 years")

func (d *duration) Set(text string) error {
	daysText := "0"
	restText := text
	if match := leadingDays.FindStringSubmatch(text); match != nil {
		daysText = match[1]
		restText = cmp.Or(match[2], "0")
	}
	// ParseDuration has no days, so they are read as hours and multiplied by 24.
	daysAsHours, err := time.ParseDuration(daysText + "h")
	if err != nil {
		return errNotADuration
	}
	rest, err := time.ParseDuration(restText)
	if err != nil {
		return errNotADuration
	}
	if daysAsHours > (math.MaxInt64-max(rest, 0))/24 { // the sum would overflow
		return errNotADuration
	}
	*d = duration(24*daysAsHours + rest)
	return nil
}

func (d *duration) String() string {
	const day = duration(24 * time.Hour)
	switch {
	case *d == 0:
		return "0"
	case *d > day && *d%day == 0:
		return fmt.Sprintf("%dd", *d/day)
	case *d%duration(time.Hour) == 0:
		return fmt.Sprintf("%dh", *d/duration(time.Hour))
	}
	return time.Duration(*d).String()
}

func (*duration) Type() string { return "duration" }
