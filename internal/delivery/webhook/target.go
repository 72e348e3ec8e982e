// Package webhook makes one signed attempt to deliver an event, and says what came
// of it. It knows nothing of the database, or of when to try again.
package webhook

import (
	"time"

	"github.com/go-json-experiment/json"
)

// What a Target has unless it is told otherwise.
const (
	DefaultTimeout = 15 * time.Second
	MaxInFlight    = 32 // also the limit
)

// Target is where a destination's events go and how, as it is stored. Any part of
// it may be a secret, so no error quotes one.
type Target struct {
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

// ParseTarget decodes a stored target. On invalid JSON it clears URL, so NewPoster rejects it.
func ParseTarget(stored string) Target {
	t := Target{TimeoutMS: DefaultTimeout.Milliseconds(), MaxInFlight: MaxInFlight}
	if err := json.Unmarshal([]byte(stored), &t); err != nil {
		t.URL = ""
	}
	return t
}

// Timeout is how long the receiver may take.
func (t *Target) Timeout() time.Duration { return time.Duration(t.TimeoutMS) * time.Millisecond }

// CheckFiles says what is wrong with the TLS files.
func (t *Target) CheckFiles() error {
	var files tlsFiles
	return files.load(*t)
}
