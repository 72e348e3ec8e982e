package db

import (
	"encoding/binary"
	"reflect"
	"sync"
	"time"

	"github.com/google/uuid"
)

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

// Moment is an instant on two clocks. They agree until the system clock is set.
type Moment struct {
	Wall   Time // the system clock, for what people read
	Steady Time // a clock that is never set, for how long things last
}

// Offset is how far the steady clock is ahead.
func (m Moment) Offset() int64 { return int64(m.Steady - m.Wall) }

// IDs makes version 7 UUIDs from the steady clock, so that their order survives
// a step of the system's.
type IDs struct {
	mu   sync.Mutex
	last int64 // milliseconds, and then a counter
}

const counterBits = 12

// Next is an id made at t, and higher than the one before.
func (g *IDs) Next(t Time) string {
	g.mu.Lock()
	g.last = max(g.last+1, int64(t)<<counterBits)
	n := uint64(g.last)
	g.mu.Unlock()
	id := uuid.New()
	binary.BigEndian.PutUint64(id[:], n>>counterBits<<16|7<<counterBits|n%(1<<counterBits))
	return id.String()
}

// FirstID sorts below every id made at t or later, and above the earlier ones.
func FirstID(t Time) string {
	var id uuid.UUID
	binary.BigEndian.PutUint64(id[:], uint64(max(t, 0))<<16)
	return id.String()
}

// JSON is a JSON value kept as text, so that no database respells it.
type JSON string

// MarshalJSON embeds the value as JSON rather than as a string.
func (j JSON) MarshalJSON() ([]byte, error) { return []byte(j), nil }

// Plain makes a string or an int64 of any kind of string or integer, which is all
// that the schema has. Anything else is left for the driver to judge.
func Plain(arg any) any {
	switch arg.(type) {
	case string, int64:
		return arg
	}
	if v := reflect.ValueOf(arg); v.CanInt() {
		return v.Int()
	} else if v.Kind() == reflect.String {
		return v.String()
	}
	return arg
}
