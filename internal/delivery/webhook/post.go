package webhook

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	maxRetryAfter = time.Hour
	maxAnswerBody = 64 << 10
	answerWait    = time.Second // for a body that is only to be quoted

	// The timeout is the receiver's. The link gets its own time, at 24 kbit/s.
	slowestBytesPerSecond = 3000

	notableSkew = time.Minute // receivers commonly allow five
)

// Verdict is rule 1 of docs/fleet.md.
type Verdict int

// Busy is the zero value, and only judge says Delivered.
const (
	Busy Verdict = iota
	Refused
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

// Allows is how long an attempt with so large a body may take.
func (p *Poster) Allows(bytes int) time.Duration {
	return p.Timeout() + time.Duration(bytes/slowestBytesPerSecond)*time.Second
}

// Post makes one request, and no more.
func (p *Poster) Post(ctx context.Context, id string, body []byte) Outcome {
	over, err := p.route(time.Now())
	if err != nil {
		return Outcome{Reason: err.Error()}
	}
	ctx, cancel := context.WithTimeout(ctx, p.Allows(len(body)))
	defer cancel()
	req := p.request.Clone(ctx) // which has no GetBody, or Go would send it again on each idle connection
	req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	req.Header.Set("Idempotency-Key", id)
	req.Header.Set("Webhook-Id", id)
	req.Header.Set("Webhook-Timestamp", timestamp)
	req.Header.Set("Webhook-Signature", sign(p.keys, id, timestamp, body))

	res, err := over.transport.RoundTrip(req) // without a client, so no redirect is followed
	if err != nil {
		over.spoiled.Store(true)
		if errors.Is(ctx.Err(), context.DeadlineExceeded) {
			return Outcome{Reason: fmt.Sprint("timeout: no answer within ", p.Allows(len(body)))}
		}
		return Outcome{Reason: cmp.Or(p.secrets.quote(err.Error()), "no answer") + tlsHint(err)}
	}
	defer res.Body.Close()
	if p.Expect == "" || res.StatusCode/100 != 2 {
		defer time.AfterFunc(answerWait, cancel).Stop()
	}
	var answer []byte
	if res.StatusCode != http.StatusSwitchingProtocols { // whose body no context ends
		answer, err = io.ReadAll(io.LimitReader(res.Body, maxAnswerBody)) // what has come is evidence enough
	}
	return p.judge(res, string(answer), err == nil, id)
}

var busyStatuses = []int{408, 429, 502, 503, 504}

var webPage = regexp.MustCompile(`(?is)^\x{feff}?\s*(<[?!].*?>\s*)*<(!doctype html|html)\b`)

func (p *Poster) judge(res *http.Response, body string, whole bool, id string) (o Outcome) {
	status := res.StatusCode
	o.Reason = strings.TrimSpace(fmt.Sprint(status, " ", http.StatusText(status)))
	switch {
	case status/100 == 2 && strings.Contains(body, strings.ReplaceAll(p.Expect, "{id}", id)):
		return Outcome{Verdict: Delivered, WebPage: p.Expect == "" && webPage.MatchString(body)}
	case status/100 == 2 && whole:
		o.Reason += ", but without the text of --expect"
	case status/100 == 2:
		o.Reason += ", but its body did not arrive whole"
	case status/100 == 3:
		o.Verdict = Refused
		o.Reason += " (redirects are not followed)"
	case !slices.Contains(busyStatuses, status):
		o.Verdict = Refused
	}
	if quoted := p.secrets.quote(body); quoted != "" {
		o.Reason += ": " + quoted
	}
	now := time.Now()
	theirs, err := http.ParseTime(res.Header.Get("Date"))
	if err != nil {
		theirs = now
	}
	o.Reason += clockHint(now.Sub(theirs))
	o.RetryAfter, o.StopsAll = retryAfter(res.Header.Get("Retry-After"), theirs), status == http.StatusTooManyRequests
	return o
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
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if date, err := http.ParseTime(value); err == nil {
		return min(max(date.Sub(theirNow), 0), maxRetryAfter)
	}
	return 0
}
