package cli

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// addHelp makes --help, -h and the help command work anywhere on the line.
func addHelp(root *cobra.Command) {
	root.PersistentFlags().BoolP("help", "h", false, "")
	_ = root.PersistentFlags().MarkHidden("help")
	root.SetHelpFunc(printHelp)
	root.InitDefaultHelpCmd()
}

func printHelp(cmd *cobra.Command, _ []string) {
	w := cmd.OutOrStdout()
	line := []string{cmd.CommandPath()}
	switch {
	case !cmd.HasParent():
		line = append(line, "[COMMAND]")
	case cmd.HasSubCommands():
		line = append(line, "COMMAND")
	}
	flags := cmd.Flags()
	if flags.HasAvailableFlags() {
		line = append(line, "[flags]")
	}
	fmt.Fprintf(w, "Usage: %s\n\n%s\n", strings.Join(append(line, strings.Fields(cmd.Use)[1:]...), " "), cmd.Short)
	if cmd.Long != "" {
		fmt.Fprintf(w, "\n%s\n", strings.TrimSpace(cmd.Long))
	}
	if cmd.HasSubCommands() {
		printCommands(w, cmd)
		fmt.Fprintf(w, "%s COMMAND --help says more.\n", cmd.CommandPath())
	}
	if flags.HasAvailableFlags() {
		title := "Flags"
		if !cmd.HasParent() {
			title = "Flags of serve"
		}
		const noise = "[=true|false]"
		fmt.Fprintf(w, "\n%s:\n%s\nA flag has a variable: --some-flag is ORDERD_SOME_FLAG. The flag wins.\n",
			title, strings.ReplaceAll(flags.FlagUsagesWrapped(100), noise, strings.Repeat(" ", len(noise))))
		var barred []string
		flags.VisitAll(func(f *pflag.Flag) {
			if _, ok := f.Annotations[noVariable]; ok {
				barred = append(barred, "--"+f.Name)
			}
		})
		if len(barred) > 0 {
			fmt.Fprintf(w, "But these have none: %s.\n", strings.Join(barred, ", "))
		}
	}
}

// printCommands lists everything that can be run below group.
func printCommands(w io.Writer, group *cobra.Command) {
	var names, summaries []string
	width := 0
	var list func(*cobra.Command)
	list = func(group *cobra.Command) {
		for _, cmd := range group.Commands() {
			switch {
			case !cmd.IsAvailableCommand():
			case cmd.Name() != "completion" && cmd.HasSubCommands():
				list(cmd)
			default:
				name := strings.TrimSpace(words(group) + " " + cmd.Use)
				names, summaries, width = append(names, name), append(summaries, cmd.Short), max(width, len(name))
			}
		}
	}
	list(group)
	fmt.Fprintln(w)
	for i, name := range names {
		fmt.Fprintf(w, "  %-*s  %s\n", width, name, summaries[i])
	}
	fmt.Fprintln(w)
}
