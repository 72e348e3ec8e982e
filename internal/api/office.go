package api

import (
	"errors"
	"net/http"
	"strings"

	"orderd/internal/office"
	"orderd/internal/problem"
	"orderd/internal/web"
)

// Sync is the office's end of a box's request.
func (a *API) Sync(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	answer, err := a.Office.Sync(c.Request.Context(), office.Call{
		Box:         c.Caller,
		AcceptsGzip: strings.Contains(c.Request.Header.Get("Accept-Encoding"), "gzip"),
		Read:        func() (office.Message, error) { return readMessage(c) },
		Recheck: func() error {
			_, err := a.Guard.Require(c.Caller.Role, c.Request.Header.Get("Authorization"))
			return err
		},
	})
	if err != nil {
		return err
	}
	if answer.Gzipped {
		c.Header().Set("Content-Encoding", "gzip")
	}
	return c.Send(http.StatusOK, web.JSON, string(answer.Body))
}

func readMessage(c *web.Call) (office.Message, error) {
	encoding := strings.ToLower(c.Request.Header.Get("Content-Encoding"))
	if encoding != "" && encoding != "identity" && encoding != "gzip" {
		c.Header().Set("Accept-Encoding", "gzip")
		return office.Message{}, problem.New(problem.UnsupportedEncoding, "Send the body uncompressed, or with gzip")
	}
	body, err := c.ReadBytes(office.MaxRequestBytes)
	return office.Message{Body: body, Gzipped: encoding == "gzip"}, err
}

// Boxes shows an office's boxes.
func (a *API) Boxes(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	all, err := a.Office.Boxes()
	return c.Reply(map[string][]office.BoxInfo{"data": all}, err)
}

// OfficeLink shows the state of a box's link to its office.
func (a *API) OfficeLink(c *web.Call) error {
	if err := c.NoQuery(); err != nil {
		return err
	}
	notJoined := problem.New(problem.NotFound, "This server has not joined an office")
	if a.Box == nil {
		return notJoined
	}
	status, err := a.Box.Status()
	if errors.Is(err, office.ErrNotJoined) {
		return notJoined
	}
	return c.Reply(status, err)
}
