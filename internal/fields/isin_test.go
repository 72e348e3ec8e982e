package fields

import (
	"errors"
	"testing"
)

func TestOnlyTheRightCheckDigitPasses(t *testing.T) {
	for _, isin := range []string{"US0378331005", "DE0007164600", "GB0002634946", "AU0000XVGZA3", "IE00B4L5Y983"} {
		for digit := '0'; digit <= '9'; digit++ {
			s := isin[:11] + string(digit)
			if _, err := ISIN(s); (err == nil) != (s == isin) {
				t.Errorf("%s: got %v", s, err)
			}
		}
	}
}

func TestTheShapeOfAnISINIsChecked(t *testing.T) {
	for _, s := range []string{"", "US037833100", "US03783310055", "000000000000", "US037833100A", "US03783310é", "US-378331005"} {
		if _, err := ISIN(s); !errors.Is(err, errNotISIN) {
			t.Errorf("%q: got %v", s, err)
		}
	}
}
