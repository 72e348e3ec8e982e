package delivery

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"orderd/internal/db"
	"orderd/internal/delivery/webhook"
)

const (
	maxTimeout     = 10 * time.Minute
	maxExpectBytes = 1024
	oldSecretSigns = 24 * time.Hour
)

// Settings are what an operator gives. One that is empty or nil stays as it is.
type Settings struct {
	URL       string
	Headers   []string // "Name: value" replaces the header of that name; "Name:" removes it
	From      string   // "start", "now" or a cursor
	NewSecret bool

	Expect, CAFile, CertFile, KeyFile *string // "" turns one off
	Timeout                           *time.Duration
	MaxInFlight                       *int
	Paused                            *bool
}

// Check says what is wrong with the settings by themselves.
func (s Settings) Check() error {
	switch {
	case s.Timeout != nil && (*s.Timeout < time.Millisecond || *s.Timeout > maxTimeout):
		return errors.New("--timeout: give from 1ms to 10m")
	case s.MaxInFlight != nil && (*s.MaxInFlight < 1 || *s.MaxInFlight > webhook.MaxInFlight):
		return fmt.Errorf("--max-in-flight: give from 1 to %d", webhook.MaxInFlight)
	case s.Expect != nil && (len(*s.Expect) > maxExpectBytes || !webhook.Plain(*s.Expect) || *s.Expect != "" && strings.TrimSpace(*s.Expect) == ""):
		return fmt.Errorf("--expect: give one line of text, of at most %d bytes", maxExpectBytes)
	}
	_, err := webhook.MergeHeaders("", s.Headers)
	if s.URL != "" {
		return cmp.Or(webhook.CheckURL(s.URL), err)
	}
	return err
}

func (s Settings) apply(t *webhook.Target, now db.Time) (err error) {
	if err := s.Check(); err != nil {
		return err
	}
	if t.Headers, err = webhook.MergeHeaders(t.Headers, s.Headers); err != nil {
		return err
	}
	if s.NewSecret {
		t.Secret, t.OldSecret, t.OldSecretUntil = webhook.NewSecret(), t.Secret, int64(now.Add(oldSecretSigns))
	}
	t.URL, t.Expect, t.Paused = cmp.Or(s.URL, t.URL), *cmp.Or(s.Expect, &t.Expect), *cmp.Or(s.Paused, &t.Paused)
	t.TimeoutMS, t.MaxInFlight = cmp.Or(s.Timeout, new(t.Timeout())).Milliseconds(), *cmp.Or(s.MaxInFlight, &t.MaxInFlight)

	if cmp.Or(s.CAFile, s.CertFile, s.KeyFile) == nil {
		return nil // a file that is missing just now must not stop a pause
	}
	for stored, given := range map[*string]*string{&t.CAFile: s.CAFile, &t.CertFile: s.CertFile, &t.KeyFile: s.KeyFile} {
		if *stored = *cmp.Or(given, stored); *stored != "" {
			if *stored, err = filepath.Abs(*stored); err != nil { // the server may run in another folder
				return err
			}
		}
	}
	if (t.CertFile == "") != (t.KeyFile == "") {
		return errors.New("give both --cert and --key, or neither")
	}
	return t.CheckFiles()
}
