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
	wholeBytes = 1 << 20  // a smaller download is sent in one piece, with its length
	pieceBytes = 32 << 10 // of a larger one, the caller must take so much in each write timeout
)

// Download sends a file of any length, as its parts come. If they end in an error
// after the first have been sent, the file ends with broken and the response is
// cut off, so that the caller sees it fail.
func (c *Call) Download(name, contentType, broken string, parts iter.Seq2[[]byte, error]) error {
	var held []byte
	begin := func() {
		c.Header().Set("Content-Disposition", `attachment; filename="`+name+`"`)
		c.Header().Set("X-Content-Type-Options", "nosniff")
		_ = c.Send(http.StatusOK, contentType, "")
	}
	for part, err := range parts {
		begun := c.Status != 0
		if err != nil && !begun {
			return err
		} else if err != nil {
			c.Outcome, c.Cause = Failed, err
			_ = c.write([]byte(broken))
			_ = http.NewResponseController(c.w).SetWriteDeadline(time.Unix(1, 0)) // so that the end is never sent
			return nil
		}
		if held = append(held, part...); !begun {
			if len(held) < wholeBytes {
				continue
			}
			if !c.Request.ProtoAtLeast(1, 1) {
				return problem.New(problem.InvalidRequest, "A download of 1 MiB or more needs HTTP/1.1, since HTTP/1.0 cannot show that it broke off; "+
					"behind nginx, set proxy_http_version 1.1")
			}
			begin()
		}
		if c.Cause = c.write(held); c.Cause != nil || c.Request.Method == http.MethodHead {
			return nil
		}
		held = held[:0]
	}
	if c.Status == 0 {
		c.Header().Set("Content-Length", strconv.Itoa(len(held)))
		begin()
		c.Cause = c.write(held)
	}
	return nil
}

// write gives each piece the time that the server gives a whole response.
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
