package webhook

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	maxRetryAfter = time.Hour
	notableSkew   = time.Minute // receivers commonly allow five
)

// Verdict says whether an attempt delivered its event.
type Verdict int

const (
	// Busy is a failure that says little about the event: no answer in time, a 2xx
	// without the expected text, or 407, 408, 429, 502, 503, 504 or 511. It is the zero
	// value, so that no event counts as delivered by mistake.
	Busy Verdict = iota

	// Refused is any other failing status, even a redirect.
	Refused

	// Delivered is a 2xx whose body has the expected text, if any is expected.
	Delivered
)

// Outcome is what came of one attempt.
type Outcome struct {
	Verdict    Verdict
	Reason     string // unless delivered; for people, and without secrets
	RetryAfter time.Duration
	StopsAll   bool // the Retry-After is for the whole destination
	WebPage    bool // it counts as delivered, but looks wrong
}

// webPage matches the start of an HTML document, after any byte order mark, XML
// declaration and comments.
var webPage = regexp.MustCompile(`(?is)^\x{feff}?\s*(<[?!].*?>\s*)*<(!doctype html|html)\b`)

func isSuccess(status int) bool { return status/100 == 2 }

// noAnswer is the outcome of a request that failed before any status came.
func (p *Poster) noAnswer(err error) Outcome {
	reason := p.secrets.quote(err.Error())
	if reason == "" {
		reason = "no answer"
	}
	return Outcome{Verdict: Busy, Reason: reason + tlsHint(err)}
}

// classify gives the outcome of an answer. If readErr is not nil, body is only what
// arrived of it, which is enough if it has the expected text.
func (p *Poster) classify(res *http.Response, body string, readErr error, id string) Outcome {
	status := res.StatusCode
	expected := strings.ReplaceAll(p.Expect, "{id}", id)
	if isSuccess(status) && strings.Contains(body, expected) {
		return Outcome{Verdict: Delivered, WebPage: p.Expect == "" && webPage.MatchString(body)}
	}

	reason := describeStatus(status, readErr)
	if quoted := p.secrets.quote(body); quoted != "" {
		reason += ": " + quoted
	}
	now := time.Now()
	theirNow, err := http.ParseTime(res.Header.Get("Date"))
	if err != nil {
		theirNow = now
	}
	return Outcome{
		Verdict:    failureVerdict(status),
		Reason:     reason + clockHint(now.Sub(theirNow)),
		RetryAfter: retryAfter(res.Header.Get("Retry-After"), theirNow),
		StopsAll:   status == http.StatusTooManyRequests,
	}
}

func failureVerdict(status int) Verdict {
	switch status {
	case http.StatusRequestTimeout, http.StatusTooManyRequests,
		http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return Busy
	case http.StatusProxyAuthRequired, http.StatusNetworkAuthenticationRequired:
		return Busy // a proxy or a portal sends these, so the receiver was not reached
	}
	if isSuccess(status) {
		return Busy // a portal, say, answered in the receiver's place
	}
	return Refused
}

// describeStatus names the status of a failed attempt, and why it failed if that is not plain.
func describeStatus(status int, readErr error) string {
	text := strings.TrimSpace(fmt.Sprint(status, " ", http.StatusText(status)))
	switch {
	case isSuccess(status) && readErr != nil:
		return text + ", but its body did not arrive whole"
	case isSuccess(status):
		return text + ", but without the text of --expect"
	case status/100 == 3:
		return text + " (redirects are not followed)"
	}
	return text
}

// clockHint is for the operator of a box whose timestamps are being refused.
func clockHint(ahead time.Duration) string {
	if ahead.Abs() < notableSkew {
		return ""
	}
	way := "ahead of"
	if ahead < 0 {
		way = "behind"
	}
	by := strings.TrimSuffix(ahead.Abs().Round(time.Minute).String(), "0s")
	return fmt.Sprintf(" (this machine's clock is %s %s the receiver's, which may refuse the timestamp)", by, way)
}

// retryAfter reads seconds or a date. A date counts from the receiver's own
// time, since ours may be wrong.
func retryAfter(value string, theirNow time.Time) time.Duration {
	seconds, err := strconv.ParseUint(value, 10, 32)
	if errors.Is(err, strconv.ErrRange) {
		return maxRetryAfter
	}
	if err == nil {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	date, err := http.ParseTime(value)
	if err != nil || date.Before(theirNow) {
		return 0
	}
	return min(date.Sub(theirNow), maxRetryAfter)
}
