package check

import (
	"os/exec"
	"strings"
	"time"
)

// process is a running command, with all that it has started.
type process struct {
	exited    chan struct{}
	err       error // how it ended, once exited is closed
	killGroup func()
}

func startProcess(cmd *exec.Cmd) (*process, error) {
	cmd.WaitDelay = time.Second // for a child of the command that keeps its output open
	killGroup, err := startGroup(cmd)
	if err != nil {
		return nil, err
	}
	p := &process{exited: make(chan struct{}), killGroup: killGroup}
	go func() {
		defer close(p.exited)
		p.err = cmd.Wait()
	}()
	return p, nil
}

// kill gives the process no chance to tidy up. Call it once, even after an exit.
func (p *process) kill() {
	p.killGroup()
	<-p.exited
}

const tailBytes = 2000

// tail keeps the end of a command's output.
type tail struct{ text []byte }

func (t *tail) Write(b []byte) (int, error) {
	t.text = append(t.text, b...)
	t.text = t.text[max(0, len(t.text)-tailBytes):]
	return len(b), nil
}

func (t *tail) String() string { return strings.TrimSpace(printable(string(t.text))) }
