package web

import (
	"iter"
	"net/http"
	"slices"
	"strconv"
	"time"

	"orderd/internal/problem"
)

const (
	wholeBytes = 1 << 20  // a smaller download is sent whole, with a Content-Length; a larger one is streamed
	pieceBytes = 32 << 10 // the caller must read this much within each write timeout
)

// Download sends a file of any length, as its parts come. If a part fails after
// streaming has begun, the status cannot change any more. The file then ends with the
// text broken, and the response is cut off, so that the caller sees it fail.
func (c *Call) Download(name, contentType, broken string, parts iter.Seq2[[]byte, error]) error {
	var unsent []byte
	streaming := false
	for part, err := range parts {
		if err != nil && streaming {
			c.abortDownload(broken, err)
			return nil
		}
		if err != nil {
			return err
		}
		unsent = append(unsent, part...)
		if !streaming {
			if len(unsent) < wholeBytes {
				continue
			}
			if !c.Request.ProtoAtLeast(1, 1) {
				return problem.New(problem.InvalidRequest, "A download of 1 MiB or more needs HTTP/1.1, since HTTP/1.0 cannot show that it broke off; "+
					"behind nginx, set proxy_http_version 1.1")
			}
			c.beginDownload(name, contentType)
			streaming = true
		}
		c.Cause = c.write(unsent)
		if c.Cause != nil || c.Request.Method == http.MethodHead {
			return nil
		}
		unsent = unsent[:0]
	}
	if streaming {
		return nil
	}
	c.Header().Set("Content-Length", strconv.Itoa(len(unsent)))
	c.beginDownload(name, contentType)
	c.Cause = c.write(unsent)
	return nil
}

// beginDownload sends the status and the header.
func (c *Call) beginDownload(name, contentType string) {
	c.Header().Set("Content-Disposition", `attachment; filename="`+name+`"`)
	c.Header().Set("X-Content-Type-Options", "nosniff")
	_ = c.Send(http.StatusOK, contentType, "")
}

// abortDownload sends lastWords, and keeps the response from ending properly.
func (c *Call) abortDownload(lastWords string, cause error) {
	c.Outcome = Failed
	c.Cause = cause
	_ = c.write([]byte(lastWords))
	// With a deadline in the past, net/http cannot send the final chunk.
	_ = http.NewResponseController(c.w).SetWriteDeadline(time.Unix(1, 0))
}

// write sends data in pieces, and renews the server's write timeout for each. So a
// download may take any time, as long as it keeps moving.
func (c *Call) write(data []byte) error {
	response := http.NewResponseController(c.w)
	server, _ := c.Request.Context().Value(http.ServerContextKey).(*http.Server)
	for piece := range slices.Chunk(data, pieceBytes) {
		if server != nil && server.WriteTimeout > 0 {
			_ = response.SetWriteDeadline(time.Now().Add(server.WriteTimeout)) // if this fails, so does the write
		}
		if _, err := c.w.Write(piece); err != nil {
			return err
		}
	}
	return response.Flush()
}
