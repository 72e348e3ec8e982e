package cli

import "github.com/spf13/cobra"

// commands are orderd's commands. Cobra adds completion.
func (p *Program) commands() []*cobra.Command {
	return []*cobra.Command{
		p.serveCommand(),
		p.demoCommand(),
		p.tokenCommand(),
		p.destinationCommand(),
		p.officeCommand(),
		p.backupCommand(),
		p.restoreCommand(),
		p.copyCommand(),
		p.healthCommand(),
		p.checkCommand(),
		p.versionCommand(),
	}
}
