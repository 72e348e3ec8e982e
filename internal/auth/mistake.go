package auth

import (
	"strings"

	"orderd/internal/problem"
)

// unauthorized refuses the text that was sent as a token. If the text shows a common
// mistake in copying a token, the problem names that mistake; otherwise it says detail.
func unauthorized(sent, detail string) error {
	startsWith := func(prefix string) bool { return strings.HasPrefix(sent, prefix) }
	switch {
	// Byte-order marks: UTF-8's, the same misread as Windows-1252, and UTF-16's two.
	case startsWith("\ufeff"), startsWith("ï»¿"), startsWith("\xff\xfe"), startsWith("\xfe\xff"):
		detail = "The token starts with a byte-order mark, which an editor or PowerShell put in its file; save the file as ASCII, or as UTF-8 without the mark"
	case startsWith(`"`), startsWith("'"):
		detail = "The token has quotes around it; send it without them, as Authorization: Bearer TOKEN"
	case startsWith("$"), startsWith("%"):
		detail = "The token is the name of a variable, which the shell did not replace with its value"
	case startsWith("Bearer "):
		detail = "The word Bearer is there twice; send Authorization: Bearer TOKEN"
	}
	return problem.New(problem.Unauthorized, "%s", detail)
}
