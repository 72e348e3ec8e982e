package web

import (
	"errors"
	"io"
	"net/http"
	"os"
	"strings"

	"orderd/internal/problem"
)

const maxBodyBytes = 64 << 10

// ReadJSON reads the body and hands it to parse in UTF-8. If parse refuses it, the
// problem says where, and what the likely cause is. A request with a body takes
// no query.
func ReadJSON[T any](c *Call, parse func([]byte) (T, error)) (parsed T, _ error) {
	if err := c.NoQuery(); err != nil {
		return parsed, err
	}
	body, err := c.readBody()
	if err != nil {
		return parsed, err
	}
	text, err := toUTF8(body, c.Request.Header.Get("Content-Type"))
	if err != nil {
		return parsed, problem.New(problem.InvalidJSON, "The body is not a valid JSON object: %v", err)
	}
	if parsed, err = parse(text); err != nil {
		return parsed, problem.New(problem.InvalidJSON, "The body is not a valid JSON object: %s", explain(text, err))
	}
	return parsed, nil
}

// readBody reads the body, whatever its Content-Type, up to the limit.
func (c *Call) readBody() ([]byte, error) {
	for _, line := range c.Request.Header.Values("Content-Encoding") {
		for encoding := range strings.SplitSeq(line, ",") {
			if encoding = strings.TrimSpace(encoding); encoding != "" && !strings.EqualFold(encoding, "identity") {
				c.Header().Set("Accept-Encoding", "identity")
				return nil, problem.New(problem.UnsupportedEncoding, "Send the body uncompressed, without Content-Encoding")
			}
		}
	}
	var (
		body []byte
		err  error = &http.MaxBytesError{}
	)
	if c.Request.ContentLength <= maxBodyBytes {
		body, err = io.ReadAll(http.MaxBytesReader(c.w, c.Request.Body, maxBodyBytes))
	}
	if err == nil {
		return body, nil
	}
	c.Header().Set("Connection", "close") // rather than wait for the rest
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, problem.New(problem.BodyTooLarge, "A body may have at most %d bytes", maxBodyBytes)
	}
	// The link is at fault, not the request, and clients retry only a 5xx.
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, problem.New(problem.Unavailable, "The body did not arrive in time; send the same request again")
	}
	// net/http can report a stall or a break as a malformed chunk, so that gets a 5xx too.
	return nil, problem.New(problem.Unavailable,
		"The body broke off, or its chunks are malformed, after %d bytes; send the same request again", len(body))
}
