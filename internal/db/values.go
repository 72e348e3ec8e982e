package db

import "time"

// Time is milliseconds since 1970. Integers compare rightly; times as text do
// not, across zones.
type Time int64

// Add returns t + d, to the millisecond.
func (t Time) Add(d time.Duration) Time { return t + Time(d.Milliseconds()) }

// RFC3339 spells t in UTC, always with three decimals.
func (t Time) RFC3339() string {
	return time.UnixMilli(int64(t)).UTC().Format("2006-01-02T15:04:05.000Z07:00")
}

// MarshalText gives JSON the RFC3339 form.
func (t Time) MarshalText() ([]byte, error) { return []byte(t.RFC3339()), nil }

// JSON is a JSON value kept as text, so that no database respells it.
type JSON string

// MarshalJSON embeds the value as JSON rather than as a string.
func (j JSON) MarshalJSON() ([]byte, error) { return []byte(j), nil }
