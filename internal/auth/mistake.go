package auth

import (
	"strings"

	"orderd/internal/problem"
)

// unauthorized refuses the text that was sent for a token. If it shows a common
// slip in copying one, the problem names that; otherwise it says detail.
func unauthorized(sent, detail string) error {
	startsWith := func(prefix string) bool { return strings.HasPrefix(sent, prefix) }
	switch {
	// The mark of UTF-8, the same read as Windows-1252, and the two of UTF-16.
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
