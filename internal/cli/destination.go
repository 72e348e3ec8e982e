package cli

import (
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
	list := &cobra.Command{Use: "list", Short: "Show what waits for each destination, and why."}
	pause := &cobra.Command{Use: "pause NAME", Short: "Stop sending to a destination. Its events wait."}
	resume := &cobra.Command{Use: "resume NAME", Short: "Send to a destination that was paused."}
	skip := &cobra.Command{Use: "skip NAME EVENT_ID", Short: "Give up on one held event."}
	remove := &cobra.Command{Use: "remove NAME", Short: "Stop sending to a destination, and forget what waits for it."}

	group := &cobra.Command{Use: "destination", Short: "Push events to URLs. A running server follows these commands within 2 seconds."}
	group.AddCommand(
		p.destinationAddCommand(),
		p.onDatabase(list, p.listDestinations),
		p.destinationSetCommand(),
		p.onDatabase(pause, func(d db.DB, args []string) error { return setPaused(d, args[0], true) }),
		p.onDatabase(resume, func(d db.DB, args []string) error { return setPaused(d, args[0], false) }),
		p.onDatabase(skip, func(d db.DB, args []string) error { return delivery.Skip(d, args[0], args[1]) }),
		p.onDatabase(remove, func(d db.DB, args []string) error { return delivery.Remove(d, args[0]) }),
	)
	return group
}

func setPaused(d db.DB, name string, paused bool) error {
	_, err := delivery.Set(d, name, delivery.Settings{Paused: &paused})
	return err
}

func (p *Program) destinationAddCommand() *cobra.Command {
	var s delivery.Settings
	cmd := &cobra.Command{Use: "add NAME URL", Short: "Send every event to a URL, and print the secret that signs them."}
	cmd.Flags().StringVar(&s.From, "from", "start", "send the events after this `point`: start, now or a cursor")
	target := addTargetFlags(cmd.Flags())

	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if err := auth.CheckName(args[0]); err != nil {
			return usage(err)
		}
		s.URL = args[1]
		if err := target.apply(&s); err != nil {
			return usage(err)
		}
		return usage(checkFrom(s.From))
	}
	return p.onDatabase(cmd, func(d db.DB, args []string) error {
		secret, err := delivery.Add(d, args[0], s)
		if err != nil {
			return err
		}
		return p.printSecret(secret)
	})
}

func (p *Program) destinationSetCommand() *cobra.Command {
	var s delivery.Settings
	cmd := &cobra.Command{
		Use:   "set NAME",
		Short: "Change a destination. What is failing is tried again at once.",
		Long:  "What is not given stays as it is. 'Name:' removes a header, and '' turns --expect or a file off.",
	}
	flags := cmd.Flags()
	flags.StringVar(&s.URL, "url", "", "send to this `URL` from now on")
	flags.StringVar(&s.From, "from", "", "send the events after this `point`, and give up on earlier ones: start, now or a cursor")
	flags.BoolVar(&s.NewSecret, "new-secret", false, "print a new secret; the one before it signs too for 24 hours")
	target := addTargetFlags(flags)

	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if err := auth.CheckName(args[0]); err != nil {
			return usage(err)
		}
		if err := target.apply(&s); err != nil {
			return usage(err)
		}
		return usage(checkChange(flags, s))
	}
	return p.onDatabase(cmd, func(d db.DB, args []string) error {
		secret, err := delivery.Set(d, args[0], s)
		if err != nil {
			return err
		}
		return p.printSecret(secret)
	})
}

// checkChange refuses a set command with a bad --url or --from, or with nothing to change.
func checkChange(flags *pflag.FlagSet, s delivery.Settings) error {
	if flags.Changed("url") {
		if err := webhook.CheckURL(s.URL); err != nil {
			return err
		}
	}
	if flags.Changed("from") {
		if err := checkFrom(s.From); err != nil {
			return err
		}
	}
	if reflect.ValueOf(s).IsZero() {
		return errors.New("say what to change, such as --url, --header or --expect")
	}
	return nil
}

// targetFlags are the flags that add and set share: how to call the receiver.
type targetFlags struct {
	flags         *pflag.FlagSet
	headers       []string
	expect        string
	timeout       duration
	maxInFlight   int
	ca, cert, key string
}

func addTargetFlags(flags *pflag.FlagSet) *targetFlags {
	t := &targetFlags{flags: flags, timeout: duration(webhook.DefaultTimeout)}
	flags.StringArrayVar(&t.headers, "header", nil, "send this `header`, as 'Name: value', or those in @FILE; may be repeated")
	flags.StringVar(&t.expect, "expect", "", "count a 2xx only if its body has this `text`, in which {id} is the event's id")
	flags.Var(&t.timeout, "timeout", "how long the receiver may take, at most 10m")
	flags.IntVar(&t.maxInFlight, "max-in-flight", webhook.MaxInFlight, "the most requests at once, from 1 to 32")
	flags.StringVar(&t.ca, "ca", "", "trust only the certificates in this PEM `file`")
	flags.StringVar(&t.cert, "cert", "", "show the client certificate in this PEM `file`")
	flags.StringVar(&t.key, "key", "", "its private key, in a PEM `file`")

	// No flag declared so far has a variable. One that was meant for another command,
	// such as ORDERD_URL, must not aim a destination elsewhere or drop its events.
	flags.VisitAll(func(f *pflag.Flag) { _ = flags.SetAnnotation(f.Name, noVariable, nil) })
	return t
}

// apply puts the flags that were given into s, and checks s.
func (t *targetFlags) apply(s *delivery.Settings) error {
	headers, err := expandHeaders(t.headers)
	if err != nil {
		return err
	}
	s.Headers = headers
	s.Expect = ifGiven(t.flags, "expect", t.expect)
	s.Timeout = ifGiven(t.flags, "timeout", time.Duration(t.timeout))
	s.MaxInFlight = ifGiven(t.flags, "max-in-flight", t.maxInFlight)
	s.CAFile = ifGiven(t.flags, "ca", t.ca)
	s.CertFile = ifGiven(t.flags, "cert", t.cert)
	s.KeyFile = ifGiven(t.flags, "key", t.key)
	return s.Check()
}

// ifGiven returns a flag's value, or nil if the flag was not on the command line.
func ifGiven[T any](flags *pflag.FlagSet, name string, value T) *T {
	if !flags.Changed(name) {
		return nil
	}
	return &value
}

// expandHeaders replaces each @FILE by the headers in that file.
func expandHeaders(given []string) ([]string, error) {
	var headers []string
	for _, header := range given {
		path, isFile := strings.CutPrefix(header, "@")
		if !isFile {
			headers = append(headers, header)
			continue
		}
		lines, err := readHeaderFile(path)
		if err != nil {
			return nil, fmt.Errorf("--header: %w", err)
		}
		headers = append(headers, lines...)
	}
	return headers, nil
}

// readHeaderFile returns the lines that are not blank. The file may be in any encoding
// that a byte-order mark names.
func readHeaderFile(path string) ([]string, error) {
	const maxBytes = 64 << 10
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	decoded := transform.NewReader(file, unicode.BOMOverride(transform.Nop))
	text, err := io.ReadAll(io.LimitReader(decoded, maxBytes))
	if err != nil {
		return nil, err
	}
	var headers []string
	for line := range strings.Lines(string(text)) {
		if header := strings.TrimSpace(line); header != "" {
			headers = append(headers, header)
		}
	}
	if len(headers) == 0 || len(text) == maxBytes {
		return nil, fmt.Errorf("%s must have a header on each line, and less than %d bytes", path, maxBytes)
	}
	return headers, nil
}

func checkFrom(from string) error {
	if from == "start" || from == "now" {
		return nil
	}
	_, err := events.ParseCursor(from)
	if from == "" || err != nil {
		return errors.New("--from: give start, now or the cursor of an event")
	}
	return nil
}

// printSecret prints a signing secret, if the command made one.
func (p *Program) printSecret(secret string) error {
	if secret == "" {
		return nil
	}
	_, err := fmt.Fprintln(p.Stdout, secret)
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
