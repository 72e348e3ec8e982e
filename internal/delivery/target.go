package delivery

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"orderd/internal/db"
)

// The limits and defaults of Settings.
const (
	DefaultTimeout = 15 * time.Second
	maxTimeout     = 10 * time.Minute
	maxExpectBytes = 1024
	oldSecretSigns = 24 * time.Hour
)

// target is where a destination's events go and how, as it is stored. Any part of
// it may be a secret, so no error quotes one.
type target struct {
	URL            string `json:"url"`
	Headers        string `json:"headers"` // lines of "Name: value"
	Secret         string `json:"secret"`
	OldSecret      string `json:"old_secret"`
	OldSecretUntil int64  `json:"old_secret_until"` // by the steady clock
	Expect         string `json:"expect"`
	TimeoutMS      int64  `json:"timeout_ms"`
	MaxInFlight    int    `json:"max_in_flight"`
	CAFile         string `json:"ca_file"`
	CertFile       string `json:"cert_file"`
	KeyFile        string `json:"key_file"`
	Paused         bool   `json:"paused"`
}

// parseTarget leaves of a damaged one a target that newPoster refuses.
func parseTarget(stored string) target {
	t := target{TimeoutMS: DefaultTimeout.Milliseconds(), MaxInFlight: maxInFlight}
	if json.Unmarshal([]byte(stored), &t) != nil {
		t.URL = ""
	}
	return t
}

func (t *target) Timeout() time.Duration { return time.Duration(t.TimeoutMS) * time.Millisecond }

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
	case s.MaxInFlight != nil && (*s.MaxInFlight < 1 || *s.MaxInFlight > maxInFlight):
		return fmt.Errorf("--max-in-flight: give from 1 to %d", maxInFlight)
	case s.Expect != nil && (len(*s.Expect) > maxExpectBytes || !plain(*s.Expect) || *s.Expect != "" && strings.TrimSpace(*s.Expect) == ""):
		return fmt.Errorf("--expect: give one line of text, of at most %d bytes", maxExpectBytes)
	case s.URL != "" && CheckURL(s.URL) != nil:
		return CheckURL(s.URL)
	}
	_, err := mergeHeaders("", s.Headers)
	return err
}

func (t *target) apply(s Settings, now db.Time) (err error) {
	if err := s.Check(); err != nil {
		return err
	}
	if t.Headers, err = mergeHeaders(t.Headers, s.Headers); err != nil {
		return err
	}
	if s.NewSecret {
		t.Secret, t.OldSecret, t.OldSecretUntil = newSecret(), t.Secret, int64(now.Add(oldSecretSigns))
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
	return new(trust).load(*t)
}
