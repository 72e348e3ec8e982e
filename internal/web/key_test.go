package web

import (
	"regexp"
	"strings"
	"testing"
)

func FuzzKey(f *testing.F) {
	for _, seed := range []string{"retry-abc", `"a\"b\\"`, `"`, `""`, `a"`, "\x7f"} {
		f.Add(seed)
	}
	bare := regexp.MustCompile(`^[ !#-~][ -~]{0,254}$`)
	quoted := regexp.MustCompile(`^"([ !#-\[\]-~]|\\["\\]){1,255}"$`)
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	f.Fuzz(func(t *testing.T, header string) {
		key, err := ParseKey(header)
		if want := bare.MatchString(header) || quoted.MatchString(header); want != (err == nil) {
			t.Fatalf("%q: got %v, want it accepted: %v", header, err, want)
		}
		if err == nil && header != key && header != `"`+quote.Replace(key)+`"` {
			t.Fatalf("%q is read as %q", header, key)
		}
	})
}
