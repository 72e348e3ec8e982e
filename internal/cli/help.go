package cli

import (
	"fmt"
	"io"
	"strings"
)

func printOverview(w io.Writer, commands []Command) {
	fmt.Fprint(w, "orderd takes each order exactly once, however often it is sent.\n\nUsage: orderd [COMMAND] [flags]\n\n")
	for _, c := range commands {
		fmt.Fprintf(w, "  %-18s %s\n", c.Name+" "+c.Arg, c.Summary)
	}
	commands[0].printFlags(w, "Flags of "+commands[0].Name)
	fmt.Fprint(w, "orderd COMMAND --help says more.\n")
}

func (c Command) printHelp(w io.Writer) {
	usage := "orderd " + c.Name
	if c.Flags != nil {
		usage += " [flags]"
	}
	if c.Arg != "" {
		usage += " " + c.Arg
	}
	fmt.Fprintf(w, "Usage: %s\n\n%s\n", usage, c.Summary)
	if c.Help != "" {
		fmt.Fprintf(w, "\n%s\n", c.Help)
	}
	c.printFlags(w, "Flags")
}

func (c Command) printFlags(w io.Writer, title string) {
	if c.Flags != nil {
		fmt.Fprintf(w, "\n%s:\n%s\nEvery flag has a variable: --some-flag is ORDERD_SOME_FLAG. The flag wins.\n",
			title, strings.ReplaceAll(c.flagSet().FlagUsagesWrapped(100), "[=true|false]", strings.Repeat(" ", len("[=true|false]"))))
	}
}
