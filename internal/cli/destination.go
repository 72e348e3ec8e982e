package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/delivery"
	"orderd/internal/delivery/webhook"
	"orderd/internal/events"
)

func (p *Program) destinationCommand() *cobra.Command {
	group := &cobra.Command{Use: "destination", Short: "Push events to URLs. A running server follows these commands within 2 seconds."}
	group.AddCommand(
		p.destinationAddCommand(),
		p.onDatabase(&cobra.Command{Use: "list", Short: "Show what waits for each destination, and why."}, p.listDestinations),
		p.destinationSetCommand(),
		p.pauseCommand(true, &cobra.Command{Use: "pause NAME", Short: "Stop sending to a destination. Its events wait."}),
		p.pauseCommand(false, &cobra.Command{Use: "resume NAME", Short: "Send to a destination that was paused."}),
		p.onDatabase(&cobra.Command{Use: "skip NAME EVENT_ID", Short: "Give up on one held event."},
			func(d db.DB, args []string) error { return delivery.Skip(d, args[0], args[1]) }),
		p.onDatabase(&cobra.Command{Use: "remove NAME", Short: "Stop sending to a destination, and forget what waits for it."},
			func(d db.DB, args []string) error { return delivery.Remove(d, args[0]) }),
	)
	return group
}

func (p *Program) pauseCommand(paused bool, cmd *cobra.Command) *cobra.Command {
	return p.onDatabase(cmd, func(d db.DB, args []string) error {
		return p.printSecret(delivery.Set(d, args[0], delivery.Settings{Paused: &paused}))
	})
}

func (p *Program) destinationAddCommand() *cobra.Command {
	var s delivery.Settings
	cmd := &cobra.Command{Use: "add NAME URL", Short: "Send every event to a URL, and print the secret that signs them."}
	cmd.Flags().StringVar(&s.From, "from", "start", "send the events after this `point`: start, now or a cursor")
	finish := targetFlags(cmd.Flags(), &s)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		s.URL = args[1]
		return usage(cmp.Or(auth.CheckName(args[0]), finish(), checkFrom(s.From)))
	}
	return p.onDatabase(cmd, func(d db.DB, args []string) error { return p.printSecret(delivery.Add(d, args[0], s)) })
}

func (p *Program) destinationSetCommand() *cobra.Command {
	var s delivery.Settings
	cmd := &cobra.Command{
		Use: "set NAME", Short: "Change a destination. What is failing is tried again at once.",
		Long: "What is not given stays as it is. 'Name:' removes a header, and '' turns --expect or a file off.",
	}
	flags := cmd.Flags()
	flags.StringVar(&s.URL, "url", "", "send to this `URL` from now on")
	flags.StringVar(&s.From, "from", "", "send the events after this `point`, and give up on earlier ones: start, now or a cursor")
	flags.BoolVar(&s.NewSecret, "new-secret", false, "print a new secret; the one before it signs too for 24 hours")
	finish := targetFlags(flags, &s)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		err := cmp.Or(auth.CheckName(args[0]), finish())
		if flags.Changed("url") {
			err = cmp.Or(err, webhook.CheckURL(s.URL))
		}
		if flags.Changed("from") {
			err = cmp.Or(err, checkFrom(s.From))
		}
		if reflect.ValueOf(s).IsZero() {
			err = cmp.Or(err, errors.New("say what to change, such as --url, --header or --expect"))
		}
		return usage(err)
	}
	return p.onDatabase(cmd, func(d db.DB, args []string) error { return p.printSecret(delivery.Set(d, args[0], s)) })
}

// targetFlags adds the flags that add and set share. Once they are parsed, finish
// puts those that were given into s, and checks it.
func targetFlags(flags *pflag.FlagSet, s *delivery.Settings) (finish func() error) {
	timeout := duration(webhook.DefaultTimeout)
	headers := flags.StringArray("header", nil, "send this `header`, as 'Name: value', or those in @FILE; may be repeated")
	expect := flags.String("expect", "", "count a 2xx only if its body has this `text`, in which {id} is the event's id")
	flags.Var(&timeout, "timeout", "how long the receiver may take, at most 10m")
	most := flags.Int("max-in-flight", webhook.MaxInFlight, "the most requests at once, from 1 to 32")
	ca := flags.String("ca", "", "trust only the certificates in this PEM `file`")
	cert := flags.String("cert", "", "show the client certificate in this PEM `file`")
	key := flags.String("key", "", "its private key, in a PEM `file`")
	// A variable that was meant for another command, such as ORDERD_URL, must not aim
	// a destination elsewhere or drop its events.
	flags.VisitAll(func(f *pflag.Flag) { _ = flags.SetAnnotation(f.Name, noVariable, nil) })
	return func() (err error) {
		s.Expect, s.Timeout = ifGiven(flags, "expect", expect), ifGiven(flags, "timeout", (*time.Duration)(&timeout))
		s.MaxInFlight, s.CAFile = ifGiven(flags, "max-in-flight", most), ifGiven(flags, "ca", ca)
		s.CertFile, s.KeyFile = ifGiven(flags, "cert", cert), ifGiven(flags, "key", key)
		s.Headers, err = expandHeaders(*headers)
		return cmp.Or(err, s.Check())
	}
}

func ifGiven[T any](flags *pflag.FlagSet, name string, value *T) *T {
	if !flags.Changed(name) {
		return nil
	}
	return value
}

// expandHeaders replaces each @FILE by the file's lines, in any encoding that a
// byte-order mark names.
func expandHeaders(given []string) (headers []string, _ error) {
	const maxBytes = 64 << 10
	for _, header := range given {
		path, isFile := strings.CutPrefix(header, "@")
		if !isFile {
			headers = append(headers, header)
			continue
		}
		file, err := os.Open(path)
		if err != nil {
			return nil, fmt.Errorf("--header: %w", err)
		}
		text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxBytes))
		if err := errors.Join(err, file.Close()); err != nil {
			return nil, fmt.Errorf("--header: %w", err)
		}
		before := len(headers)
		for line := range strings.Lines(string(text)) {
			if line = strings.TrimSpace(line); line != "" {
				headers = append(headers, line)
			}
		}
		if len(headers) == before || len(text) == maxBytes {
			return nil, fmt.Errorf("--header: %s must have a header on each line, and less than %d bytes", path, maxBytes)
		}
	}
	return headers, nil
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
		if s.Paused {
			fmt.Fprintf(&details, "%s: paused\n", s.Name)
		}
		if s.Warning != nil {
			fmt.Fprintf(&details, "%s: warning: %s\n", s.Name, *s.Warning)
		}
		if s.LastError != nil {
			fmt.Fprintf(&details, "%s: last error: %s\n", s.Name, *s.LastError)
		}
		for _, h := range s.Held {
			fmt.Fprintf(&details, "%s: held %s %s\n", s.Name, h.ID, h.Error)
		}
	}
	if details.Len() > 0 {
		fmt.Fprint(table, "\n", details.String())
	}
	return table.Flush()
}
