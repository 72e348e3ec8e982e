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
// variable. A flag that may be repeated takes one value from each line.
func readVariables(flags *pflag.FlagSet, getenv func(string) string) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		name := "ORDERD_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if _, barred := f.Annotations[noVariable]; barred || f.Hidden || f.Changed || getenv(name) == "" {
			return
		}
		values := []string{getenv(name)}
		if _, repeatable := f.Value.(pflag.SliceValue); repeatable {
			values = strings.FieldsFunc(values[0], func(r rune) bool { return r == '\n' || r == '\r' })
		}
		for _, value := range values {
			if bad := flags.Set(f.Name, value); bad != nil {
				err = cmp.Or(err, fmt.Errorf("%s: %w", name, bad))
			}
		}
	})
	return err
}

// duration is a flag that reads Go's durations, and days: 30d, 1d12h.
type duration time.Duration

var leadingDays = regexp.MustCompile(`^([0-9.]+)d([0-9].*)?$`)

func (d *duration) Set(text string) error {
	days, rest := "0", text
	if match := leadingDays.FindStringSubmatch(text); match != nil {
		days, rest = match[1], cmp.Or(match[2], "0")
	}
	hourPerDay, daysErr := time.ParseDuration(days + "h")
	more, restErr := time.ParseDuration(rest)
	if daysErr != nil || restErr != nil || hourPerDay > (math.MaxInt64-max(more, 0))/24 {
		return errors.New("give a number and a unit, such as 90m, 72h or 30d, of at most 292 years")
	}
	*d = duration(24*hourPerDay + more)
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
