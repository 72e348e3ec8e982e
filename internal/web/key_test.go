package web

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
)

func TestOneKeyRepeatedWithCommasIsRefused(t *testing.T) {
	read := func(header string) error {
		if _, err := ParseKey(header); err != nil {
			return err
		}
		c := &Call{Request: &http.Request{Header: http.Header{"Idempotency-Key": {header}}}}
		return c.KeySentOnce()
	}
	for _, header := range []string{
		`abc, abc`, `abc,abc`, `abc , abc`, `abc, abc,abc`, `"abc", "abc"`, `abc, "abc"`, `"abc",abc`, `a,b, a,b`, `"a,b", "a,b"`,
	} {
		if err := read(header); err == nil || !strings.Contains(err.Error(), "repeated with commas") {
			t.Errorf("%s: got %v", header, err)
		}
	}
	for _, header := range []string{`abc`, `abc, abd`, `abc, ABC`, `a,b,a`, `a,a,b`, `abc,`, `,`, `,,,`, `abcabc`, `"abc, abc"`} {
		if err := read(header); err != nil {
			t.Errorf("%s: got %v", header, err)
		}
	}
}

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
