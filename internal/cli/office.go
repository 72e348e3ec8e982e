package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"orderd/internal/db"
	"orderd/internal/db/postgres"
	"orderd/internal/delivery"
	"orderd/internal/office"
)

func (p *Program) officeCommand() *cobra.Command {
	group := &cobra.Command{Use: "office", Short: "Make this orderd a box of an office. A running server follows these commands within 2 seconds."}
	group.AddCommand(
		p.officeJoinCommand(),
		p.onDatabase(&cobra.Command{Use: "status", Short: "Show what waits for the office, and why."}, p.showOfficeStatus),
		p.officeLeaveCommand(),
	)
	return group
}

func (p *Program) officeJoinCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "join URL",
		Short: "Share new orders and withdrawals with the office at URL, which then decides on them.",
		Long:  "Get the token at the office, with orderd token add --box NAME. Run this again to change the URL or the token.",
	}
	var file string
	fileFlag(cmd, &file)
	tokenFile := cmd.Flags().String("token-file", "", "read the box's token from this `file`, or - for stdin")
	caFile := cmd.Flags().String("ca", "", "trust only the certificates in this PEM `file`; '' turns that off")
	_ = cmd.Flags().SetAnnotation("ca", noVariable, nil) // as for a destination

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := checkJoin(file, args[0], *tokenFile); err != nil {
			return usage(err)
		}
		token, err := readToken(*tokenFile)
		if err != nil {
			return fmt.Errorf("--token-file: %w", err)
		}
		return p.withDB(cmd.Context(), file, nil, func(d db.DB) error {
			address, err := office.StoredAddress(d)
			if err != nil {
				return err
			}
			address.URL = args[0]
			address.Token = token
			if cmd.Flags().Changed("ca") {
				address.CAFile = *caFile
			}
			return p.join(cmd.Context(), d, address)
		})
	}
	return cmd
}

func checkJoin(database, url, tokenFile string) error {
	if postgres.IsURL(database) {
		return errors.New("--db: a box runs on SQLite, so give a file")
	}
	if tokenFile == "" {
		return errors.New("give --token-file, with the token from orderd token add --box NAME at the office")
	}
	return office.CheckURL(url)
}

var tokenShape = regexp.MustCompile(`^ord_[a-z0-9]+_[a-z0-9]+$`)

// readToken reads a file in any encoding that a byte-order mark names.
func readToken(path string) (string, error) {
	file := os.Stdin
	if path != "-" {
		opened, err := os.Open(path)
		if tokenShape.MatchString(path) && err != nil {
			return "", errors.New("give the name of a file, not the token itself")
		}
		if err != nil {
			return "", err
		}
		defer opened.Close()
		file = opened
	}
	const maxBytes = 1024
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), maxBytes))
	if err != nil {
		return "", err
	}
	token := strings.TrimSpace(string(text))
	if !tokenShape.MatchString(token) {
		return "", errors.New("it must hold one token, as orderd token add --box prints it")
	}
	return token, nil
}

func (p *Program) join(ctx context.Context, d db.DB, address office.Address) error {
	if address.CAFile != "" {
		// The server may run in another folder.
		absolute, err := filepath.Abs(address.CAFile)
		if err != nil {
			return fmt.Errorf("--ca: %w", err)
		}
		address.CAFile = absolute
	}
	name, err := office.Join(ctx, d, p.Machine, address)
	if err != nil {
		return err
	}
	fmt.Fprintf(p.Stdout, "Joined the office at %s as %s.\n", address.URL, name)

	destinations, err := delivery.List(d)
	if err != nil {
		return err
	}
	if len(destinations.Data) > 0 {
		fmt.Fprintln(p.Stderr, "orderd: warning: this box has destinations. Start work from the office's events only, "+
			"since a box also announces orders that the office then rejects or finds to be duplicates.")
	}
	return nil
}

func (p *Program) showOfficeStatus(d db.DB, _ []string) error {
	status, err := office.ReadStatus(d)
	if err != nil {
		return err
	}
	syncedAt := "-"
	if status.SyncedAt != nil {
		syncedAt = status.SyncedAt.RFC3339()
	}
	lastError := "-"
	if status.LastError != nil {
		lastError = *status.LastError
	}
	table := tabwriter.NewWriter(p.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "url\t%s\n", status.URL)
	fmt.Fprintf(table, "name\t%s\n", status.Name)
	fmt.Fprintf(table, "waiting\t%d\n", status.Waiting)
	fmt.Fprintf(table, "synced_at\t%s\n", syncedAt)
	fmt.Fprintf(table, "last_error\t%s\n", lastError)
	return table.Flush()
}

func (p *Program) officeLeaveCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "leave", Short: "Make this box stand alone again."}
	force := cmd.Flags().Bool("force", false, "leave although shared orders or withdrawals are unfinished; the office may still carry them out")
	_ = cmd.Flags().SetAnnotation("force", noVariable, nil)
	return p.onDatabase(cmd, func(d db.DB, _ []string) error { return office.Leave(d, p.Kinds, *force) })
}
