package web

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

const jsonSpace = " \t\r\n"

// explain says what a parser found wrong with body, where, and the likely cause.
func explain(body []byte, err error) string {
	offset := afterObject(body)
	within := ""
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		offset = int(syntax.ByteOffset)
		err = syntax.Err
		if syntax.JSONPointer != "" {
			within = fmt.Sprintf(" (in %.100s)", syntax.JSONPointer)
		}
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("it ends too early")
	}

	before := string(body[:offset])
	rest := string(body[offset:])
	line := strings.Count(before, "\n") + 1
	lineStart := strings.LastIndexByte(before, '\n') + 1
	column := utf8.RuneCountInString(before[lineStart:]) + 1

	text := fmt.Sprintf("%v, at line %d, column %d%s", err, line, column, within)
	if cause := likelyCause(before, rest); cause != "" {
		text += ". " + cause
	}
	return text
}

// afterObject is the offset of what follows the top-level object, or 0 if the body
// is not an object. An error that is not one of syntax is reported there.
func afterObject(body []byte) int {
	dec := jsontext.NewDecoder(bytes.NewReader(body))
	if dec.PeekKind() != '{' {
		return 0
	}
	if err := dec.SkipValue(); err != nil {
		return 0
	}
	trailing := bytes.TrimLeft(body[dec.InputOffset():], jsonSpace)
	return len(body) - len(trailing)
}

// likelyCause knows the common ways to send something other than the JSON that was
// meant. It takes the body, split at the error, and returns "" if none of them fits.
func likelyCause(before, rest string) string {
	body := before + rest
	afterComma := strings.HasSuffix(strings.TrimRight(before, jsonSpace), ",")
	switch {
	case strings.HasPrefix(body, "\x1f\x8b"):
		return "It looks like gzip; send it uncompressed"
	case strings.Contains(body, "\x00"):
		return "Is it UTF-16 without a byte-order mark, or UTF-32? Save it as UTF-8"
	case !utf8.ValidString(body):
		return "Send it as UTF-8; or, if it is Windows-1252 or ISO 8859-1, say so with Content-Type: application/json; charset=windows-1252"

	case startsLike(body, `[\w.%\[\]-]+=|--.*\r\n(?i:content-)|%7[Bb]`):
		return `It looks like a form; send JSON, like {"side":"buy"}`
	case startsLike(body, `'?\{\s*\\?\w+\\?\s*:|'\{|\{\s*\\"|\w+:\S`):
		return "Names and strings need double quotes. If you typed them, a shell has eaten or changed the quotes: " +
			"put the body in a file, and send it with curl --data-binary @FILE"
	case startsLike(body, "```"):
		return "It is inside a Markdown code fence; send only the JSON"
	case startsLike(body, `"\{`):
		return "It is a string with JSON inside; encode the object only once"

	case startsLike(rest, `//|/\*|#`):
		return "JSON has no comments; remove it"
	case startsLike(rest, `,\s*[}\]]`), afterComma && startsLike(rest, `[}\]]`):
		return "JSON allows no trailing comma; remove it"
	case startsLike(rest, `['‘’“”„]`):
		return `Names and strings need straight double quotes, like "buy"`
	case startsLike(rest, `True|False|None|NaN|-?Infinity|undefined`):
		return "The only bare words in JSON are true, false and null"
	}
	return ""
}

// startsLike says whether text, after any white space, starts with a match of pattern.
func startsLike(text, pattern string) bool {
	return regexp.MustCompile(`^\s*(` + pattern + `)`).MatchString(text)
}
