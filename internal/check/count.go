package check

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"
)

const (
	countTimeout = 30 * time.Second
	// A count may fail while the database is locked, or lag behind the answers.
	countTries = 10
	countPause = 100 * time.Millisecond
)

// counter says how many objects exist.
type counter func(context.Context) (int, error)

// countBy counts with a shell command.
func countBy(command string) counter {
	return func(ctx context.Context) (int, error) {
		var stdout, stderr tail
		cmd := shell(command)()
		cmd.Stdout, cmd.Stderr = &stdout, &stderr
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

// countNow is 0 without a counter, or if that fails.
func (p *play) countNow() int {
	if p.count == nil || p.err != nil {
		return 0
	}
	ctx, cancel := context.WithTimeout(p.ctx, countTimeout)
	defer cancel()
	for try := 1; ; try++ {
		n, err := p.count(ctx)
		if err == nil {
			return n
		}
		if try == countTries || ctx.Err() != nil {
			p.err = fmt.Errorf("--count failed: %w", err)
			return 0
		}
		p.sleep(p.countPause)
	}
}

// tally returns how many objects were made since the last tally, giving the
// count a moment to reach what is due.
func (p *play) tally(due int) int {
	if p.count == nil {
		return 0
	}
	made := p.countNow() - p.objects
	for try := 1; made < due && try < countTries && p.err == nil; try++ {
		p.sleep(p.countPause)
		made = p.countNow() - p.objects
	}
	p.objects += made
	p.made += made
	return made
}

// round plays try, and then holds what was made against what was answered.
// tooMany is the finding if more was made.
func (p *play) round(tooMany Finding, try func() Finding) Finding {
	from, start := len(p.log), time.Now()
	f := try()
	took := time.Since(start)
	if p.count != nil && len(p.log) > from {
		least, most := p.accountedFor(p.log[from:])
		switch made := p.tally(least); {
		case made > most:
			f = worse(f, tooMany)
		case made < least:
			f = worse(f, objectLost)
		}
	}
	if f.duplicate() && p.Window > 0 && took > p.Window {
		return outlasted
	}
	return f
}

// accountedFor is how many objects the exchanges explain. The count need not
// see those of another endpoint or client, and a key that got no clear answer
// may have made one.
func (p *play) accountedFor(log []Exchange) (least, most int) {
	type object struct {
		url, id     string
		otherClient bool
	}
	objects, answered, inDoubt := map[object]bool{}, map[string]bool{}, map[string]bool{}
	for _, e := range log {
		switch key := strings.Trim(e.Key, `"`); {
		case e.Status/100 == 2:
			objects[object{e.URL, e.ID, e.OtherClient}], answered[key] = true, true
		case !e.refused():
			inDoubt[key] = true
		}
	}
	for o := range objects {
		if o.url == p.URL && !o.otherClient && o.id != "" {
			least++
		}
	}
	for key := range answered {
		delete(inDoubt, key)
	}
	return least, len(objects) + len(inDoubt)
}
