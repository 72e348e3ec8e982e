package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"orderd/internal/db"
	"orderd/internal/delivery"
	"orderd/internal/events"
	"orderd/internal/tokens"
)

func (p *Program) destinationCommand() *cobra.Command {
	group := &cobra.Command{Use: "destination", Short: "Push events to URLs. A running server follows these commands within 2 seconds."}
	group.AddCommand(
		p.destinationAddCommand(),
		p.onDatabase(&cobra.Command{Use: "list", Short: "Show what waits for each destination, and why."}, p.listDestinations),
		p.destinationSetCommand(),
		p.onDatabase(&cobra.Command{Use: "skip NAME EVENT_ID", Short: "Give up on one held event."},
			func(d db.DB, args []string) error { return delivery.Skip(d, args[0], args[1]) }),
		p.onDatabase(&cobra.Command{Use: "remove NAME", Short: "Stop sending to a destination, and forget what waits for it."},
			func(d db.DB, args []string) error { return delivery.Remove(d, args[0]) }),
	)
	return group
}

func (p *Program) destinationAddCommand() *cobra.Command {
	var s delivery.Settings
	cmd := &cobra.Command{Use: "add NAME URL", Short: "Send every event to a URL, and print the secret that signs them."}
	p.onDatabase(cmd, func(d db.DB, args []string) error { return p.printSecret(delivery.Add(d, args[0], s)) })
	cmd.Flags().StringVar(&s.From, "from", "start", "send the events after this `point`: start, now or a cursor")
	cmd.Flags().StringArrayVar(&s.Headers, "header", nil, "send this `header`, as 'Name: value'; may be repeated")
	barVariables(cmd, "from", "header")
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		s.URL = args[1]
		return usage(cmp.Or(tokens.CheckName(args[0]), delivery.CheckURL(s.URL), delivery.CheckHeaders(s.Headers), checkFrom(s.From)))
	}
	return cmd
}

func (p *Program) destinationSetCommand() *cobra.Command {
	var s delivery.Settings
	cmd := &cobra.Command{Use: "set NAME", Short: "Change a destination. What is failing is tried again at once."}
	p.onDatabase(cmd, func(d db.DB, args []string) error { return p.printSecret(delivery.Set(d, args[0], s)) })
	flags := cmd.Flags()
	flags.StringVar(&s.URL, "url", "", "send to this `URL` from now on")
	flags.StringArrayVar(&s.Headers, "header", nil, "replace the `header` of that name, as 'Name: value', or remove it, as 'Name:'; may be repeated")
	flags.StringVar(&s.From, "from", "", "send the events after this `point`, and give up on earlier ones: start, now or a cursor")
	flags.BoolVar(&s.NewSecret, "new-secret", false, "print a new secret; the one before it signs too for 24 hours")
	barVariables(cmd, "url", "header", "from", "new-secret")
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		err := cmp.Or(tokens.CheckName(args[0]), delivery.CheckHeaders(s.Headers))
		if flags.Changed("url") {
			err = cmp.Or(err, delivery.CheckURL(s.URL))
		}
		if flags.Changed("from") {
			err = cmp.Or(err, checkFrom(s.From))
		}
		if s.URL == "" && s.Headers == nil && s.From == "" && !s.NewSecret {
			err = cmp.Or(err, errors.New("say what to change: --url, --header, --from or --new-secret"))
		}
		return usage(err)
	}
	return cmd
}

// barVariables keeps a variable that was meant for another command, such as
// ORDERD_URL, from aiming a destination elsewhere or dropping its events.
func barVariables(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		_ = cmd.Flags().SetAnnotation(name, noVariable, nil)
	}
}

func checkFrom(from string) error {
	if _, err := events.ParseCursor(from); from == "" || from != "start" && from != "now" && err != nil {
		return errors.New("--from: give start, now or the cursor of an event")
	}
	return nil
}

func (p *Program) printSecret(secret string, err error) error {
	if err == nil && secret != "" {
		_, err = fmt.Fprintln(p.Stdout, secret)
	}
	return err
}

func (p *Program) listDestinations(d db.DB, _ []string) error {
	list, err := delivery.List(d)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(p.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tWAITING\tOLDEST\tHELD\tURL")
	var details strings.Builder
	for _, s := range list.Data {
		oldest := "-"
		if s.Waiting > 0 {
			oldest = s.OldestAge.Round(time.Second).String()
		}
		fmt.Fprintf(table, "%s\t%d\t%s\t%d\t%s\n", s.Name, s.Waiting, oldest, len(s.Held), s.URL)
		if s.LastError != nil {
			fmt.Fprintf(&details, "\n%s: last error: %s\n", s.Name, *s.LastError)
		}
		for _, h := range s.Held {
			fmt.Fprintf(&details, "%s: held %s %s\n", s.Name, h.ID, h.Error)
		}
	}
	fmt.Fprint(table, details.String())
	return table.Flush()
}
