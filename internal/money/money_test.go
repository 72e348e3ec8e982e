package money

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/bojanz/currency"
)

func TestAmounts(t *testing.T) {
	for text, want := range map[string]string{
		"100": "100.00", "100.5": "100.50", "0.01": "0.01", "007.10": "7.10", "999999999999999.99": "999999999999999.99",
	} {
		if got, err := Currency("EUR").Amount(text); got != want {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", "0", "0.00", "-1", "+1", ".5", "5.", "1.2.3", "1e2", "1 000", "1_000", "0x10", "NaN", "١٠", "€1", "1000000000000000", "1.000",
	} {
		if got, err := Currency("EUR").Amount(text); err == nil {
			t.Errorf("%q is read as %q", text, got)
		}
	}
}

// The library follows CLDR, whose digits are not always ISO 4217's.
func TestDecimalsAreThoseOfISO4217(t *testing.T) {
	notTwo := map[string]string{
		"1":      "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX UYI VND VUV XAF XOF XPF",
		"1.000":  "BHD IQD JOD KWD LYD OMR TND",
		"1.0000": "CLF UYW",
	}
	for _, code := range currency.GetCurrencyCodes() {
		want := "1.00"
		for one, codes := range notTwo {
			if strings.Contains(codes, code) {
				want = one
			}
		}
		if got, err := Currency(code).Amount("1"); got != want {
			t.Errorf("1 %s: got %q, %v; want %q", code, got, err, want)
		}
	}
}

func FuzzAmount(f *testing.F) {
	for _, seed := range []string{"100.5", "0", "1,5", "00.10", "999999999999999.999"} {
		f.Add(seed, 1.5e-7)
	}
	wellFormed := regexp.MustCompile(`^0*[0-9]{1,15}(\.[0-9]{1,2})?$`)
	normal := regexp.MustCompile(`^(0|[1-9][0-9]*)\.[0-9]{2}$`)
	equal := func(a, b string) bool {
		x, _ := new(big.Rat).SetString(a)
		y, _ := new(big.Rat).SetString(b)
		return x != nil && y != nil && x.Cmp(y) == 0
	}
	f.Fuzz(func(t *testing.T, text string, number float64) {
		got, err := Currency("EUR").Amount(text)
		if want := wellFormed.MatchString(text) && !equal(text, "0"); want != (err == nil) {
			t.Fatalf("%q: got %q, %v; want it accepted: %v", text, got, err, want)
		}
		if err == nil && (!normal.MatchString(got) || !equal(got, text)) {
			t.Fatalf("%q is read as %q", text, got)
		}
		// In RFC 8785 an exponent is below -6 or above 20.
		if number > 0 && number < 1e-6 || number >= 1e21 {
			text = strconv.FormatFloat(number, 'e', -1, 64)
			if got, err := Currency("EUR").Price(Plain(text)); err == nil && !equal(got, text) {
				t.Fatalf("%s is read as %q", text, got)
			}
		}
	})
}
