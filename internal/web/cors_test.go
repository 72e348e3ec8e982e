package web

import (
	"strings"
	"testing"
)

func TestAnOriginIsWrittenAsABrowserSendsIt(t *testing.T) {
	for given, want := range map[string]string{
		"*": "*", "http://localhost:5173": "http://localhost:5173", "HTTPS://A.example/": "https://a.example",
		"https://a.example:443": "https://a.example", "http://a.example:443": "http://a.example:443",
		"http://[::1]:80": "http://[::1]", "capacitor://localhost": "capacitor://localhost",
	} {
		if got, err := ParseOrigins([]string{given}); err != nil || got[0] != want {
			t.Errorf("%s: got %v, %v; want %s", given, got, err, want)
		}
	}
	for _, given := range []string{
		"", "null", "a.example", "localhost:3000", "https://", "https://a.example/app", "https://a.example?x", "https://a.example#x",
		"https://u@a.example", "https://*.example", "https://a.example:0", "https://a.example:99999", "https://bücher.example", "file:///x",
	} {
		if got, err := ParseOrigins([]string{given}); err == nil || !strings.Contains(err.Error(), "--cors-origin") {
			t.Errorf("%s: got %v, %v", given, got, err)
		}
	}
}
