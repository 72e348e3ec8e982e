package idempotent

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"
)

const (
	maxBody        = 64 << 10
	requestTimeout = 30 * time.Second
)

// Handle returns a handler that runs action once for each key. A request needs an
// Idempotency-Key of 1 to 255 printable ASCII characters, and a body that is empty
// or a JSON object of at most 64 KiB. Any other gets 400.
func (k *Keys) Handle(action Action) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		res, err := k.answer(w, r, action)
		if err != nil {
			slog.Error("idempotent: the request failed", "path", r.URL.Path, "error", err)
			res = refusal(http.StatusInternalServerError, "send the request again, with the same key")
		}
		res.write(w)
	})
}

func (k *Keys) answer(w http.ResponseWriter, r *http.Request, action Action) (reply, error) {
	client := k.config.Client(r)
	if client == "" {
		return refusal(http.StatusUnauthorized, "unauthorized"), nil
	}
	key := unquote(r.Header.Get("Idempotency-Key"))
	if !validKey.MatchString(key) {
		return refusal(http.StatusBadRequest, "send an Idempotency-Key of 1 to 255 printable ASCII characters"), nil
	}
	// An action can read the query, so a retry must repeat that too.
	endpoint := r.Method + " " + r.URL.RequestURI()
	if !utf8.ValidString(endpoint) {
		return refusal(http.StatusBadRequest, "the query is not UTF-8"), nil
	}
	payload, hash, err := Fingerprint(http.MaxBytesReader(w, r.Body, maxBody))
	if err != nil {
		return refusal(http.StatusBadRequest, fmt.Sprintf("send a JSON object of at most 64 KiB: %v", err)), nil
	}

	// The work goes on if the caller hangs up, so that its retry finds an answer.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), requestTimeout)
	defer cancel()
	r = r.WithContext(ctx)
	r.Body = io.NopCloser(bytes.NewReader(payload))
	r.ContentLength = int64(len(payload))
	return k.once(attempt{client, key, endpoint, hash}, action, r)
}

var (
	validKey  = regexp.MustCompile(`^[ -~]{1,255}$`)
	quotedKey = regexp.MustCompile(`^"((?:[^"\\]|\\["\\])*)"$`)
)

// unquote makes "abc" and abc the same key. It returns "" if the quoting is wrong.
func unquote(header string) string {
	if !strings.HasPrefix(header, `"`) {
		return header
	}
	match := quotedKey.FindStringSubmatch(header)
	if match == nil {
		return ""
	}
	return strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(match[1])
}

// reply is a Response as it is stored and sent.
type reply struct {
	status   int
	location string
	body     string
	replayed bool
}

func (r Response) encode() (reply, error) {
	if r.Status < 200 || r.Status > 599 {
		return reply{}, fmt.Errorf("the action returned the status %d", r.Status)
	}
	res := reply{status: r.Status, location: r.Location}
	if r.Body == nil {
		return res, nil
	}
	body, err := json.Marshal(r.Body)
	if err != nil {
		return reply{}, err
	}
	res.body = string(body)
	return res, nil
}

func refusal(status int, reason string) reply {
	res, _ := Refuse(status, reason).encode() // a map of strings always encodes
	return res
}

func (r reply) write(w http.ResponseWriter) {
	if r.location != "" {
		w.Header().Set("Location", r.location)
	}
	if r.replayed {
		w.Header().Set("Idempotent-Replayed", "true")
	}
	if r.body != "" {
		w.Header().Set("Content-Type", "application/json")
	}
	w.WriteHeader(r.status)
	_, _ = io.WriteString(w, r.body) // a caller that has gone will retry
}
