//go:build unix

package check

import (
	"os/exec"
	"syscall"
)

const hasProcessGroups = true

func shell(command string) func() *exec.Cmd {
	return func() *exec.Cmd { return exec.Command("/bin/sh", "-c", command) }
}

// startGroup starts cmd in a new process group. The group's leader is a guard,
// which kills the group when its input closes: so nothing is left behind even if
// this program is itself killed.
func startGroup(cmd *exec.Cmd) (func(), error) {
	guard := shell("read _; kill -s KILL 0")()
	guard.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if _, err := guard.StdinPipe(); err != nil { // open until guard.Wait
		return nil, err
	}
	if err := guard.Start(); err != nil {
		// Without a shell, as in a bare container, cmd can only be orderd itself.
		return func() { _ = cmd.Process.Kill() }, cmd.Start()
	}
	kill := func() {
		_ = syscall.Kill(-guard.Process.Pid, syscall.SIGKILL)
		// cmd may have started a group of its own, as timeout(1) does.
		if cmd.Process != nil && cmd.Process.Kill() == nil {
			_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		}
		_ = guard.Wait()
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: guard.Process.Pid}
	if err := cmd.Start(); err != nil {
		kill()
		return nil, err
	}
	return kill, nil
}
