package db

import "time"

// Time is milliseconds since 1970. It is stored as an integer, since times stored as
// text compare wrongly across zones.
type Time int64

// Add returns t + d, to the millisecond.
func (t Time) Add(d time.Duration) Time { return t + Time(d.Milliseconds()) }

// RFC3339 formats t in UTC, always with three decimals.
func (t Time) RFC3339() string {
	return time.UnixMilli(int64(t)).UTC().Format("2006-01-02T15:04:05.000Z")
}

// AppendText makes JSON show t in the form of RFC3339.
func (t Time) AppendText(b []byte) ([]byte, error) {
	return append(b, t.RFC3339()...), nil
}

// Moment is one instant, read on two clocks. They agree until somebody sets the
// system clock.
type Moment struct {
	// Wall is the system clock. It is for the timestamps that people read.
	Wall Time

	// Steady is a monotonic clock that also runs on across restarts. It is for how
	// long things last, such as a key, so that setting the system clock cannot end
	// them early. SQL reads it as now_ms().
	Steady Time
}

// Offset returns how many milliseconds the steady clock is ahead of the system clock.
func (m Moment) Offset() int64 { return int64(m.Steady - m.Wall) }
