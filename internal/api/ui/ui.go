// Package ui serves the page: static files that hold no data, and call the
// same API as everyone.
package ui

import (
	"cmp"
	"crypto/sha256"
	"embed"
	"fmt"
	"net/http"
	"path"
	"strings"

	"orderd/internal/problem"
	"orderd/internal/web"
)

//go:embed static/*.html static/*.css static/*.js static/*.svg
var files embed.FS

// policy allows the page its own files and its own server. With Trusted Types
// required and none allowed, no script can turn a user's text into markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Serve answers the routes "/" and "/ui/{file}".
func Serve(c *web.Call) error {
	name := c.Var("file")
	body, err := files.ReadFile("static/" + cmp.Or(name, "index.html"))
	if err != nil || name == "index.html" { // whose relative links hold only at "/"
		return problem.New(problem.NotFound, "The page has no such file")
	}
	tag := fmt.Sprintf(`"%x"`, sha256.Sum256(body))
	h := c.Header()
	h.Set("Content-Security-Policy", policy)
	h.Set("X-Frame-Options", "DENY")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "no-referrer")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	// A browser asks each time, so that an upgrade never mixes old files with new.
	h.Set("Cache-Control", "no-cache")
	h.Set("ETag", tag)
	if strings.Contains(c.Request.Header.Get("If-None-Match"), tag) {
		return c.Send(http.StatusNotModified, contentType(name), "")
	}
	return c.Send(http.StatusOK, contentType(name), string(body))
}

// contentType does not ask package mime, whose answer depends on the machine.
func contentType(name string) string {
	switch path.Ext(name) {
	case ".js":
		return "text/javascript; charset=utf-8"
	case ".css":
		return "text/css; charset=utf-8"
	case ".svg":
		return "image/svg+xml"
	}
	return "text/html; charset=utf-8"
}
