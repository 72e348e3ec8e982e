package db

import "time"

// Time is milliseconds since 1970. Integers compare rightly; times as text do
// not, across zones.
type Time int64

// Add returns t + d, to the millisecond.
func (t Time) Add(d time.Duration) Time { return t + Time(d.Milliseconds()) }

// RFC3339 spells t in UTC, always with three decimals.
func (t Time) RFC3339() string {
	text, _ := t.AppendText(make([]byte, 0, 24))
	return string(text)
}

// AppendText gives JSON that form too. It builds on the layout that Go formats fast.
func (t Time) AppendText(b []byte) ([]byte, error) {
	utc := time.UnixMilli(int64(t)).UTC()
	b, ms := utc.AppendFormat(b, time.RFC3339), utc.Nanosecond()/1e6
	return append(b[:len(b)-1], '.', byte('0'+ms/100), byte('0'+ms/10%10), byte('0'+ms%10), 'Z'), nil
}

// JSON is a JSON value kept as text, so that no database respells it.
type JSON string

// MarshalJSON embeds the value as JSON rather than as a string.
func (j JSON) MarshalJSON() ([]byte, error) { return []byte(j), nil }
