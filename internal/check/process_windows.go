package check

import (
	"os/exec"
	"syscall"
)

// Load refuses --run here. orderd itself is one process, so it needs no group.
const hasProcessGroups = false

func shell(command string) func() *exec.Cmd {
	return func() *exec.Cmd {
		cmd := exec.Command("cmd")
		// cmd does not undo the quoting that Go would give an argument.
		cmd.SysProcAttr = &syscall.SysProcAttr{CmdLine: `cmd /S /C "` + command + `"`}
		return cmd
	}
}

func startGroup(cmd *exec.Cmd) (kill func(), err error) {
	return func() { _ = cmd.Process.Kill() }, cmd.Start()
}
