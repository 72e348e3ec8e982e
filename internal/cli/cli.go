// Package cli turns a command line and the environment into a call of one
// command, and its result into an exit status.
package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// Command is something that orderd can be asked to do.
type Command struct {
	Name    string // its words: "token add"
	Arg     string // the name of its one argument, if it has one
	Summary string
	Help    string
	Flags   func(*pflag.FlagSet)
	Run     func(arg string) error
}

type usageError struct{ error }

// Usage marks err, if there is one, as the fault of the command line.
func Usage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// Main runs the command that args name, or the first if they name none. It
// returns 0, 1 for a failure, or 2 for wrong usage.
func Main(commands []Command, args []string, getenv func(string) string, stdout, stderr io.Writer) int {
	if slices.Equal(args, []string{"--version"}) {
		args = []string{"version"}
	}
	words, help := scan(commands, args)
	i := slices.IndexFunc(commands, func(c Command) bool { return c.matches(words) })
	if len(words) == 0 {
		i = 0
	}
	if help && (i < 0 || len(words) == 0) {
		printOverview(stdout, commands)
		return 0
	}
	if i < 0 {
		fmt.Fprintf(stderr, "orderd: %q is not a command\n\n", redact(strings.Join(words, " ")))
		printOverview(stderr, commands)
		return 2
	}
	c := commands[i]
	if help {
		c.printHelp(stdout)
		return 0
	}
	err := c.run(args, getenv)
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "orderd:", redact(err.Error()))
	if _, ok := errors.AsType[usageError](err); ok {
		fmt.Fprintf(stderr, "See orderd %s --help.\n", c.Name)
		return 2
	}
	return 1
}

// scan finds the arguments that are not flags or their values, since flags may
// stand before the command that owns them.
func scan(commands []Command, args []string) (words []string, help bool) {
	takesValue := map[string]bool{}
	for _, c := range commands {
		c.flagSet().VisitAll(func(f *pflag.Flag) {
			takesValue["--"+f.Name], takesValue["-"+f.Shorthand] = f.NoOptDefVal == "", f.NoOptDefVal == ""
		})
	}
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "--":
			return append(words, args[i+1:]...), help
		case arg == "--help" || arg == "-h" || arg == "help" && len(words) == 0:
			help = true
		case arg == "-" || !strings.HasPrefix(arg, "-"):
			words = append(words, arg)
		case takesValue[arg]:
			i++
		}
	}
	return words, help
}

func (c Command) matches(words []string) bool {
	name := strings.Fields(c.Name)
	return len(words) >= len(name) && slices.Equal(words[:len(name)], name)
}

func (c Command) flagSet() *pflag.FlagSet {
	flags := pflag.NewFlagSet(c.Name, pflag.ContinueOnError)
	flags.SortFlags = false
	flags.SetOutput(io.Discard)
	if c.Flags != nil {
		c.Flags(flags)
	}
	return flags
}

func (c Command) run(args []string, getenv func(string) string) error {
	flags := c.flagSet()
	if err := flags.Parse(args); err != nil {
		return Usage(err)
	}
	var err error
	flags.VisitAll(func(f *pflag.Flag) {
		name := "ORDERD_" + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
		if value := getenv(name); value != "" && !f.Changed {
			if bad := flags.Set(f.Name, value); bad != nil {
				err = cmp.Or(err, fmt.Errorf("%s: %w", name, bad))
			}
		}
	})
	rest := flags.Args()[min(flags.NArg(), len(strings.Fields(c.Name))):]
	switch {
	case err != nil:
		return Usage(err)
	case c.Arg == "" && len(rest) == 0:
		return c.Run("")
	case c.Arg == "":
		return Usage(fmt.Errorf("%s takes only flags", c.Name))
	case len(rest) != 1 || rest[0] == "":
		return Usage(fmt.Errorf("%s takes one %s", c.Name, c.Arg))
	}
	return c.Run(rest[0])
}

var credentials = regexp.MustCompile(`://\S*@|password=\S*`)

// redact hides the password of a database URL that stood in the wrong place.
func redact(text string) string { return credentials.ReplaceAllString(text, "[hidden]") }
