package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var errNoCommand = errors.New("give one of these")

func init() {
	cobra.MousetrapHelpText = "" // or Windows would refuse a double click
	cobra.EnableCommandSorting = false
}

// root is the tree of commands, ready to run args. With no command, orderd serves.
func (p *Program) root(args []string) *cobra.Command {
	root := p.serveCommand()
	root.Use = "orderd"
	root.Short = "orderd takes each order exactly once, however often it is sent."
	root.Long = ""
	root.SilenceErrors = true // Main prints them
	root.SilenceUsage = true
	root.SetOut(p.Stdout)
	root.SetErr(p.Stderr)
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if slices.Contains(args, "--help") || slices.Contains(args, "-h") {
			return pflag.ErrHelp
		}
		return usage(err)
	})
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		return usage(readVariables(cmd.Flags(), p.Getenv))
	}
	root.AddCommand(p.commands()...)
	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"})
	completion.Short = "Print a script that completes commands and flags in your shell."
	completion.Long = ""
	addHelp(root)
	prepare(root)
	root.SetArgs(respell(root, args))
	return root
}

// prepare gives cmd, and all below it, what every command has in common.
func prepare(cmd *cobra.Command) {
	cmd.Flags().SortFlags = false
	if cmd.Name() == "help" {
		cmd.DisableFlagParsing = true // "help token add --db x" is still a call for help
		return
	}
	if !cmd.HasSubCommands() {
		cmd.Args = requireArguments
		return
	}
	cmd.Args = refuseGroup
	if !cmd.Runnable() {
		cmd.Run = func(*cobra.Command, []string) {} // or cobra would not check the arguments
	}
	for _, sub := range cmd.Commands() {
		prepare(sub)
		declareBoolFlags(cmd, sub)
	}
}

// declareBoolFlags gives parent a hidden copy of each flag of sub that takes no value.
// A flag may come before its command, as in "orderd --operator token add", and cobra
// would take the word after a flag that it does not know for that flag's value.
func declareBoolFlags(parent, sub *cobra.Command) {
	sub.Flags().VisitAll(func(f *pflag.Flag) {
		takesValue := f.NoOptDefVal == ""
		if takesValue || f.Name == "help" || parent.Flags().Lookup(f.Name) != nil {
			return
		}
		parent.Flags().AddFlag(&pflag.Flag{
			Name:        f.Name,
			Shorthand:   f.Shorthand,
			NoOptDefVal: f.NoOptDefVal,
			Value:       misplaced{},
			Hidden:      true,
		})
	})
}

// misplaced is a flag that was given without the command that owns it.
type misplaced struct{}

func (misplaced) Set(string) error { return errors.New("it is a flag of another command") }
func (misplaced) String() string   { return "" }
func (misplaced) Type() string     { return "bool" }

// requireArguments demands one argument for each name in cmd.Use, such as "add NAME".
func requireArguments(cmd *cobra.Command, args []string) error {
	names := strings.Fields(cmd.Use)[1:]
	switch {
	case len(args) == len(names) && !slices.Contains(args, ""):
		return nil
	case len(names) == 0:
		return usage(fmt.Errorf("%s takes only flags", words(cmd)))
	default:
		return usage(fmt.Errorf("%s takes one %s", words(cmd), strings.Join(names, " and one ")))
	}
}

// refuseGroup is reached when args name none of the commands below cmd.
func refuseGroup(cmd *cobra.Command, args []string) error {
	switch {
	case len(args) > 0: // only the first is shown, since a secret may follow
		return usage(fmt.Errorf("%q is not a command; %w", strings.TrimSpace(words(cmd)+" "+args[0]), errNoCommand))
	case cmd.HasParent():
		return usage(fmt.Errorf("%s needs a command; %w", words(cmd), errNoCommand))
	}
	return nil
}

// words is cmd's path without "orderd", such as "token add".
func words(cmd *cobra.Command) string {
	_, rest, _ := strings.Cut(cmd.CommandPath(), " ")
	return rest
}

// respell rewrites the two spellings that cobra does not know: --version, and
// "--" before a command's name.
func respell(root *cobra.Command, args []string) []string {
	if slices.Equal(args, []string{"--version"}) {
		return []string{"version"}
	}
	args = append([]string{}, args...) // never nil, which cobra takes for os.Args
	dashes := slices.Index(args, "--")
	if dashes < 0 {
		return args
	}
	// Move "--" to the right, past each word that names a command.
	for i := dashes; i+1 < len(args); i++ {
		cmd, _, _ := root.Find(args[:i])
		sub, _, _ := cmd.Find(args[i+1 : i+2])
		if sub == cmd {
			break
		}
		args[i], args[i+1] = args[i+1], args[i]
	}
	return args
}
