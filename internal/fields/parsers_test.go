package fields

import (
	"strings"
	"testing"
)

func TestTheCodeOfAMinorUnitIsNeverReadAsTheCurrency(t *testing.T) {
	for _, text := range []string{"GBp", " GBp ", "ZAc", "USd", "ILa", "EUr", "KWf"} {
		if got, err := Currency(text); err == nil || !strings.Contains(err.Error(), "minor unit") {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
	for _, text := range []string{"GBX", "ZAC", "ILA", "USX"} {
		if got, err := Currency(text); err == nil {
			t.Errorf("%q is read as %q", text, got)
		}
	}
	for _, text := range []string{"GBP", "gbp", "Gbp", " gBP\t"} {
		if got, err := Currency(text); got != "GBP" {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}
