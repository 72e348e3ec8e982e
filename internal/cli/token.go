package cli

import (
	"errors"
	"fmt"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"orderd/internal/auth"
	"orderd/internal/db"
	"orderd/internal/office"
)

func (p *Program) tokenCommand() *cobra.Command {
	group := &cobra.Command{Use: "token", Short: "Say who may call. These commands work while the server runs."}
	group.AddCommand(
		p.tokenAddCommand(),
		p.onDatabase(&cobra.Command{Use: "list", Short: "List the tokens that work."}, p.listTokens),
		p.onDatabase(&cobra.Command{Use: "revoke ID", Short: "Stop a token from working, within a second."}, revokeToken),
	)
	return group
}

func (p *Program) tokenAddCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "add NAME", Short: "Print a new token, making the client, operator or box if it is new."}
	var database string
	dbFlag(cmd, &database)
	operator := cmd.Flags().Bool("operator", false, "make a token for /admin and /metrics rather than for orders")
	box := cmd.Flags().Bool("box", false, "make a token with which a box joins this office")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		name := args[0]
		if err := auth.CheckName(name); err != nil {
			return usage(err)
		}
		role, err := chooseRole(*operator, *box)
		if err != nil {
			return usage(err)
		}
		// A new database is announced, since it may come of a mistyped --db.
		announce := func(db.Tx) error {
			fmt.Fprintf(p.Stderr, "orderd: creating a new database, %s\n", database)
			return nil
		}
		return p.withDB(cmd.Context(), database, announce, func(d db.DB) error {
			token, err := addToken(d, name, role)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(p.Stdout, token)
			return err
		})
	}
	return cmd
}

func chooseRole(operator, box bool) (auth.Role, error) {
	switch {
	case operator && box:
		return auth.Nobody, errors.New("give --operator or --box, not both")
	case operator:
		return auth.Operator, nil
	case box:
		return auth.Box, nil
	}
	return auth.Client, nil
}

func addToken(d db.DB, name string, role auth.Role) (string, error) {
	var token string
	err := d.Write(func(tx db.Tx) error {
		if role == auth.Box {
			if err := office.RequireNotJoined(tx); err != nil {
				return err
			}
		}
		var err error
		token, err = auth.Add(tx, name, role)
		return err
	})
	return token, err
}

func (p *Program) listTokens(d db.DB, _ []string) error {
	all, err := auth.List(d)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(p.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ID\tNAME\tROLE\tCREATED")
	for _, t := range all {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", t.ID, t.Name, t.Role, t.CreatedAt.RFC3339())
	}
	return table.Flush()
}

func revokeToken(d db.DB, args []string) error {
	return d.Write(func(tx db.Tx) error { return auth.Revoke(tx, args[0]) })
}
