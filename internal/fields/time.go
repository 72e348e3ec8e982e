package fields

import (
	"cmp"
	"errors"
	"regexp"
	"strings"
	"time"

	"orderd/internal/db"
)

// timeShape is a date or an RFC 3339 time. A + that was not escaped arrives as a space.
var timeShape = regexp.MustCompile(`^(\d{4}-\d\d-\d\d)(?:[Tt ](\d\d:\d\d):([0-5]\d|60)(?:(\.\d{1,3})(\d*))?([Zz]|[-+ ](?:[01]\d|2[0-3]):[0-5]\d))?$`)

// Time reads an optional time, or a date, which means its start in UTC.
func (q *Query) Time(name string, fallback db.Time) db.Time {
	q.Given(name, func(text string) (string, error) {
		t, ok := parseTime(text)
		if !ok {
			return "", errors.New("must be a date such as 2026-04-23 (year, month, day), or a time with its zone such as " +
				"2026-04-23T09:30:00Z or 2026-04-23T09:30:00+02:00")
		}
		fallback = t
		return text, nil
	})
	return fallback
}

// parseTime rounds up to a millisecond. A stored time is then before the result
// exactly if it is before the text.
func parseTime(text string) (_ db.Time, ok bool) {
	m := timeShape.FindStringSubmatch(text)
	if m == nil {
		return 0, false
	}
	date, minute, second, millis, finer, zone := m[1], cmp.Or(m[2], "00:00"), cmp.Or(m[3], "00"), m[4], m[5], cmp.Or(m[6], "Z")
	t, err := time.Parse(time.RFC3339, date+"T"+minute+":00"+strings.NewReplacer(" ", "+", "z", "Z").Replace(zone))
	seconds, _ := time.ParseDuration(second + millis + "s") // added, since Parse refuses a leap second
	if strings.Trim(finer, "0") != "" {
		seconds += time.Millisecond
	}
	return db.Time(t.Add(seconds).UnixMilli()), err == nil
}
