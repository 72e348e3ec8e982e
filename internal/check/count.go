package check

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"
)

const (
	countTimeout = 30 * time.Second
	// lag is how long a count may fail, as while the database is locked, or be behind the answers.
	lag           = time.Second
	looksPerLag   = 20 // how often it is tried in that time
	unsettledLags = 5  // how many lags to wait if objects are known to come late and there is no --settle
)

// counter says how many objects exist.
type counter func(context.Context) (int, error)

// countBy counts with a shell command.
func countBy(command string) counter {
	return func(ctx context.Context) (int, error) {
		var stdout, stderr tail
		cmd := shell(command)()
		cmd.Stdout = &stdout
		cmd.Stderr = &stderr
		proc, err := startProcess(cmd)
		if err != nil {
			return 0, err
		}
		defer proc.kill()
		select {
		case <-proc.exited:
		case <-ctx.Done():
			return 0, fmt.Errorf("it did not end within %s", countTimeout)
		}
		if proc.err != nil {
			return 0, fmt.Errorf("%w: %s", proc.err, &stderr)
		}
		n, err := strconv.Atoi(stdout.String())
		if err != nil || n < 0 {
			return 0, fmt.Errorf("it must print one whole number, not %.100q", &stdout)
		}
		return n, nil
	}
}

// countNow brings p.objects up to date. A failure ends the run.
func (p *play) countNow() {
	if p.count == nil || p.err != nil {
		return
	}
	ctx, cancel := context.WithTimeout(p.ctx, countTimeout)
	defer cancel()
	limit := p.lag
	if len(p.servers) > 0 {
		limit = max(limit, p.Patience) // the command may ask a server that is starting
	}
	n, err := p.count(ctx)
	start := time.Now()
	for err != nil && time.Since(start) < limit && ctx.Err() == nil {
		p.sleep(p.lag / looksPerLag)
		n, err = p.count(ctx)
	}
	switch {
	case err != nil:
		p.err = fmt.Errorf("--count failed: %w", err)
	case n < p.objects:
		p.err = fmt.Errorf("%w from %d to %d; nothing may delete objects during the check", errCountFell, p.objects, n)
	default:
		p.objects = n
	}
}

var errCountFell = errors.New("--count fell")
