package cli

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/mattn/go-isatty"
)

// IsTerminal says whether a person is likely to be watching w.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && isatty.IsTerminal(f.Fd())
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./:-]+$`)

// Quote makes one shell word of s.
func Quote(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}

// Progress shows on a terminal how far each named step is. Elsewhere it is silent.
func Progress(w io.Writer) func(step string, done, total int64) {
	terminal := IsTerminal(w)
	return func(step string, done, total int64) {
		if !terminal {
			return
		}
		fmt.Fprintf(w, "\r%-16s %d of %d", step, done, total)
		if done == total {
			fmt.Fprintln(w)
		}
	}
}
