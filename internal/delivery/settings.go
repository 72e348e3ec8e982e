package delivery

import (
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
	if s.Timeout != nil && (*s.Timeout < time.Millisecond || *s.Timeout > maxTimeout) {
		return errors.New("--timeout: give from 1ms to 10m")
	}
	if s.MaxInFlight != nil && (*s.MaxInFlight < 1 || *s.MaxInFlight > webhook.MaxInFlight) {
		return fmt.Errorf("--max-in-flight: give from 1 to %d", webhook.MaxInFlight)
	}
	if s.Expect != nil && !validExpect(*s.Expect) {
		return fmt.Errorf("--expect: give one line of text, of at most %d bytes", maxExpectBytes)
	}
	if s.URL != "" {
		if err := webhook.CheckURL(s.URL); err != nil {
			return err
		}
	}
	_, err := webhook.MergeHeaders("", s.Headers)
	return err
}

func validExpect(text string) bool {
	onlySpaces := text != "" && strings.TrimSpace(text) == ""
	return len(text) <= maxExpectBytes && webhook.Printable(text) && !onlySpaces
}

// apply changes t by the settings that are given.
func (s Settings) apply(t *webhook.Target, now db.Time) error {
	if err := s.Check(); err != nil {
		return err
	}
	headers, err := webhook.MergeHeaders(t.Headers, s.Headers)
	if err != nil {
		return err
	}
	t.Headers = headers
	if s.NewSecret {
		t.OldSecret = t.Secret
		t.OldSecretUntil = int64(now.Add(oldSecretSigns))
		t.Secret = webhook.NewSecret()
	}
	if s.URL != "" {
		t.URL = s.URL
	}
	if s.Expect != nil {
		t.Expect = *s.Expect
	}
	if s.Paused != nil {
		t.Paused = *s.Paused
	}
	if s.Timeout != nil {
		t.TimeoutMS = s.Timeout.Milliseconds()
	}
	if s.MaxInFlight != nil {
		t.MaxInFlight = *s.MaxInFlight
	}
	return s.applyFiles(t)
}

// applyFiles sets the TLS files. It checks them only if one is given, so that a file
// that is missing just now does not stop a pause.
func (s Settings) applyFiles(t *webhook.Target) error {
	if s.CAFile == nil && s.CertFile == nil && s.KeyFile == nil {
		return nil
	}
	if err := setPath(&t.CAFile, s.CAFile); err != nil {
		return err
	}
	if err := setPath(&t.CertFile, s.CertFile); err != nil {
		return err
	}
	if err := setPath(&t.KeyFile, s.KeyFile); err != nil {
		return err
	}
	if (t.CertFile == "") != (t.KeyFile == "") {
		return errors.New("give both --cert and --key, or neither")
	}
	return t.CheckFiles()
}

// setPath stores a given path as an absolute one, since the server may run in another folder.
func setPath(stored, given *string) error {
	if given == nil {
		return nil
	}
	if *given == "" {
		*stored = ""
		return nil
	}
	path, err := filepath.Abs(*given)
	if err != nil {
		return err
	}
	*stored = path
	return nil
}
