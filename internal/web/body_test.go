package web

import (
	"bufio"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"testing/iotest"

	"orderd/internal/problem"
)

// No client retries a 400, so it must never be the answer to a bad link.
func TestALinkThatFailsAnywhereInABodyGetsA503(t *testing.T) {
	for framing, body := range map[string]string{
		"Content-Length: 7":          `{"a":1}`,
		"Transfer-Encoding: chunked": "3;x=y\r\n{\"a\r\n4\r\n\":1}\r\n0\r\nChecksum: abc\r\nOther: d\r\n\r\n",
	} {
		for _, failure := range []error{os.ErrDeadlineExceeded, io.EOF, errors.New("connection reset")} {
			for n := range len(body) + 1 {
				link := io.MultiReader(strings.NewReader("POST / HTTP/1.1\r\n"+framing+"\r\n\r\n"+body[:n]), iotest.ErrReader(failure))
				req, err := http.ReadRequest(bufio.NewReader(link))
				if err != nil {
					t.Fatal(err)
				}
				got, err := NewCall(httptest.NewRecorder(), req, "").readBody()
				if n == len(body) {
					if string(got) != `{"a":1}` {
						t.Errorf("the whole of %q: got %q, %v", body, got, err)
					}
				} else if p, ok := errors.AsType[*problem.Problem](err); !ok || p.Status != 503 {
					t.Errorf("%v after %q: got %q, %v; want a 503", failure, body[:n], got, err)
				}
			}
		}
	}
}
