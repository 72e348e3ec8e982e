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
func ReadJSON[T any](c *Call, parse func([]byte) (T, error)) (T, error) {
	var none T
	if err := c.NoQuery(); err != nil {
		return none, err
	}
	body, err := c.readBody()
	if err != nil {
		return none, err
	}
	text, err := toUTF8(body, c.Request.Header.Get("Content-Type"))
	if err != nil {
		return none, problem.New(problem.InvalidJSON, "The body is not a valid JSON object: %v", err)
	}
	parsed, err := parse(text)
	if err != nil {
		return none, problem.New(problem.InvalidJSON, "The body is not a valid JSON object: %s", explain(text, err))
	}
	return parsed, nil
}

// readBody reads the body, whatever its Content-Type, up to the limit.
func (c *Call) readBody() ([]byte, error) {
	if isCompressed(c.Request.Header) {
		c.Header().Set("Accept-Encoding", "identity")
		return nil, problem.New(problem.UnsupportedEncoding, "Send the body uncompressed, without Content-Encoding")
	}
	return c.ReadBytes(maxBodyBytes)
}

// ReadBytes reads a body of at most limit bytes, as it was sent.
func (c *Call) ReadBytes(limit int64) ([]byte, error) {
	if c.Request.ContentLength > limit {
		return nil, c.abandonBody(&http.MaxBytesError{Limit: limit}, 0)
	}
	body, err := io.ReadAll(http.MaxBytesReader(c.w, c.Request.Body, limit))
	if err != nil {
		return nil, c.abandonBody(err, len(body))
	}
	return body, nil
}

// abandonBody returns the problem for a body that could not be read to its end. It
// has the connection closed after the response, rather than wait for the rest.
func (c *Call) abandonBody(cause error, bytesRead int) error {
	c.Header().Set("Connection", "close")
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](cause); ok {
		return problem.New(problem.BodyTooLarge, "A body may have at most %d bytes", tooLarge.Limit)
	}
	// The network is at fault, not the request, and clients retry only a 5xx.
	if errors.Is(cause, os.ErrDeadlineExceeded) {
		return problem.New(problem.Unavailable, "The body did not arrive in time; send the same request again")
	}
	// net/http can report a stall or a break as a malformed chunk, so that gets a 5xx too.
	return problem.New(problem.Unavailable,
		"The body broke off, or its chunks are malformed, after %d bytes; send the same request again", bytesRead)
}

// isCompressed says whether Content-Encoding names anything other than identity.
func isCompressed(header http.Header) bool {
	for _, line := range header.Values("Content-Encoding") {
		for encoding := range strings.SplitSeq(line, ",") {
			encoding = strings.TrimSpace(encoding)
			if encoding != "" && !strings.EqualFold(encoding, "identity") {
				return true
			}
		}
	}
	return false
}
