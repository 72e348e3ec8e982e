package cli

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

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
	fmt.Fprintf(w, "Usage: %s\n\n%s\n", usageLine(cmd), cmd.Short)
	if cmd.Long != "" {
		fmt.Fprintf(w, "\n%s\n", strings.TrimSpace(cmd.Long))
	}
	if cmd.HasSubCommands() {
		printCommands(w, cmd)
		fmt.Fprintf(w, "%s COMMAND --help says more.\n", cmd.CommandPath())
	}
	if cmd.Flags().HasAvailableFlags() {
		printFlags(w, cmd)
	}
}

// usageLine is such as "orderd token add [flags] NAME".
func usageLine(cmd *cobra.Command) string {
	line := []string{cmd.CommandPath()}
	switch {
	case !cmd.HasParent():
		line = append(line, "[COMMAND]")
	case cmd.HasSubCommands():
		line = append(line, "COMMAND")
	}
	if cmd.Flags().HasAvailableFlags() {
		line = append(line, "[flags]")
	}
	arguments := strings.Fields(cmd.Use)[1:]
	line = append(line, arguments...)
	return strings.Join(line, " ")
}

func printFlags(w io.Writer, cmd *cobra.Command) {
	title := "Flags"
	if !cmd.HasParent() {
		title = "Flags of serve"
	}
	// pflag adds this to every bool flag. Spaces in its place keep the columns aligned.
	const boolHint = "[=true|false]"
	table := cmd.Flags().FlagUsagesWrapped(100)
	table = strings.ReplaceAll(table, boolHint, strings.Repeat(" ", len(boolHint)))
	fmt.Fprintf(w, "\n%s:\n%s\n", title, table)

	fmt.Fprintln(w, "A flag has a variable: --some-flag is ORDERD_SOME_FLAG. The flag wins.")
	var barred []string
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if _, ok := f.Annotations[noVariable]; ok {
			barred = append(barred, "--"+f.Name)
		}
	})
	if len(barred) > 0 {
		fmt.Fprintf(w, "But these have none: %s.\n", strings.Join(barred, ", "))
	}
}

// printCommands lists everything that can be run below group.
func printCommands(w io.Writer, group *cobra.Command) {
	fmt.Fprintln(w)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, cmd := range commandsBelow(group) {
		name := strings.TrimSpace(words(cmd.Parent()) + " " + cmd.Use)
		fmt.Fprintf(table, "  %s\t%s\n", name, cmd.Short)
	}
	_ = table.Flush()
	fmt.Fprintln(w)
}

// commandsBelow flattens the tree of commands. It lists completion once, and not for each shell.
func commandsBelow(group *cobra.Command) []*cobra.Command {
	var all []*cobra.Command
	for _, cmd := range group.Commands() {
		if !cmd.IsAvailableCommand() {
			continue
		}
		if cmd.HasSubCommands() && cmd.Name() != "completion" {
			all = append(all, commandsBelow(cmd)...)
		} else {
			all = append(all, cmd)
		}
	}
	return all
}
