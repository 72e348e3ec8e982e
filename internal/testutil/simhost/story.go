// Package simhost runs the real orderd on simulated computers and networks,
// inside a testing/synctest bubble. The simulations build on it. It is for tests only.
package simhost

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// Story records what happens in one run, and shows it when a rule is broken.
// Any goroutine may call Tell and Fail. Only the test's own may call the rest.
type Story struct {
	t     *testing.T
	began time.Time

	mu     sync.Mutex
	lines  []string
	broken string // the first rule that was broken
}

// NewStory starts a story. With -v a failure shows all of it, and otherwise its end.
func NewStory(t *testing.T) *Story {
	return &Story{t: t, began: time.Now()}
}

// Elapsed is the virtual time since the story began.
func (s *Story) Elapsed() time.Duration { return time.Since(s.began) }

// Tell adds a line.
func (s *Story) Tell(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.add(line)
}

// Fail records that a rule is broken. The test ends at the next Wait.
func (s *Story) Fail(rule, format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.add(line)
	if s.broken == "" {
		s.broken = rule
	}
}

func (s *Story) add(line string) {
	if s.broken == "" {
		s.lines = append(s.lines, fmt.Sprintf("%10s  %s", s.Elapsed().Round(100*time.Millisecond), line))
	}
}

// Fatal is Fail, and ends the test at once.
func (s *Story) Fatal(rule, format string, args ...any) {
	s.Fail(rule, format, args...)
	s.Wait(0)
}

// Must ends the test if the simulation itself has met an error.
func (s *Story) Must(err error) {
	if err != nil {
		s.t.Helper()
		s.t.Fatal(err)
	}
}

// Wait lets d pass and every goroutine come to rest. It ends the test if a rule is broken.
func (s *Story) Wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.broken != "" {
		s.t.Fatalf("%s broke the rule %q:\n%s", s.t.Name(), s.broken, s.excerpt())
	}
}

// excerpt keeps the first lines, which describe the setting, and the last.
func (s *Story) excerpt() string {
	const first, last = 4, 25
	if testing.Verbose() || len(s.lines) <= first+last {
		return strings.Join(s.lines, "\n")
	}
	return strings.Join(s.lines[:first], "\n") + "\n       ...\n" + strings.Join(s.lines[len(s.lines)-last:], "\n")
}

// Await polls missing until it returns "". At the limit it returns what is still missing.
func (s *Story) Await(limit time.Duration, missing func() string) string {
	interval := max(250*time.Millisecond, limit/200)
	deadline := time.Now().Add(limit)
	for {
		what := missing()
		if what == "" || !time.Now().Before(deadline) {
			return what
		}
		s.Wait(min(interval, time.Until(deadline)))
	}
}

// Demand breaks the rule unless missing returns "" within the limit.
func (s *Story) Demand(rule string, limit time.Duration, missing func() string) {
	if what := s.Await(limit, missing); what != "" {
		s.Fatal(rule, "after %s: %s", limit.Round(time.Second), what)
	}
}

// Sleep is Wait for other goroutines. It returns false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}
