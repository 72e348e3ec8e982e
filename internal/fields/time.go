package fields

import (
	"cmp"
	"errors"
	"regexp"
	"strings"
	"time"

	"orderd/internal/db"
)

// timeShape is a date, or an ISO 8601 time with its zone. The seconds are optional,
// and so are an offset's colon and minutes. A + that was not escaped in the query
// arrives as a space.
var timeShape = regexp.MustCompile(`^(?P<date>\d{4}-\d\d-\d\d)` +
	`(?:[Tt ](?P<minute>\d\d:\d\d)` +
	`(?::(?P<second>[0-5]\d|60)(?:(?P<millis>\.\d{1,3})(?P<finer>\d*))?)?` +
	`(?:[Zz]|(?P<sign>[-+ ])(?P<offsetHours>[01]\d|2[0-3])(?::?(?P<offsetMinutes>[0-5]\d))?))?$`)

var errNotATime = errors.New("must be a date such as 2026-04-23 (year, month, day), or a time with its zone such as " +
	"2026-04-23T09:30:00Z or 2026-04-23T09:30:00+02:00")

// Time reads an optional time, or a date, which means its start in UTC.
func (q *Query) Time(name string, fallback db.Time) db.Time {
	text, given := q.take(name)
	if !given {
		return fallback
	}
	t, err := parseTime(text)
	if err != nil {
		q.check(name, err)
		return fallback
	}
	return t
}

// parseTime rounds up to a millisecond, which is the precision of stored times. So
// comparing a stored time with the result is the same as comparing it with the text.
func parseTime(text string) (db.Time, error) {
	match := timeShape.FindStringSubmatch(text)
	if match == nil {
		return 0, errNotATime
	}
	part := func(name, absent string) string {
		return cmp.Or(match[timeShape.SubexpIndex(name)], absent)
	}

	sign := strings.Replace(part("sign", "+"), " ", "+", 1)
	offset := sign + part("offsetHours", "00") + part("offsetMinutes", "00")
	minute, err := time.Parse("2006-01-02 15:04 -0700", part("date", "")+" "+part("minute", "00:00")+" "+offset)
	if err != nil {
		return 0, errNotATime
	}

	// The seconds are added afterwards, since time.Parse refuses a leap second.
	seconds, err := time.ParseDuration(part("second", "0") + part("millis", "") + "s")
	if err != nil {
		return 0, errNotATime
	}
	if strings.Trim(part("finer", ""), "0") != "" {
		seconds += time.Millisecond
	}
	return db.Time(minute.Add(seconds).UnixMilli()), nil
}
