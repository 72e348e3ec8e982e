package money

import (
	"math/big"
	"regexp"
	"strings"
	"testing"

	"github.com/bojanz/currency"
)

func TestAmounts(t *testing.T) {
	for text, want := range map[string]string{
		"100": "100.00", "100.5": "100.50", "0.01": "0.01", "007.10": "7.10", "999999999999999.99": "999999999999999.99",
		"25.0000": "25.00", "0.500": "0.50", "1250.500": "1250.50", "+25": "25.00", ".5": "0.50", "5.": "5.00", "+.50000": "0.50",
		"1E+2": "100.00", "1e2": "100.00", "2.500E+3": "2500.00", "125e-2": "1.25", "1.e1": "10.00", "1e+0002": "100.00",
		"0." + strings.Repeat("0", 999) + "1e1000": "1.00",
	} {
		if got, err := Currency("EUR").Amount(text); got != want {
			t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
		}
	}
	for _, text := range []string{
		"", "0", "0.00", "-1", "1.2.3", "1 000", "1_000", "0x10", "NaN", "١٠", "€1", "1000000000000000", "1.000",
		"25.000", "+25.000", "025.000", "999.990", "1,000", "1.000.000", "1.005", "1.00001", "1e-3", "1e15", "0e5", "-.5", "+-1", "++1",
		".", "+", "e5", ".e5", "1e", "1e+", "1e1.0", "1e1_0", "1e99999999999999999999", "1e-99999999999999999999", "1e99999999999999999999x", "Infinity",
	} {
		if got, err := Currency("EUR").Amount(text); err == nil {
			t.Errorf("%q is read as %q", text, got)
		}
	}
}

func TestEachKindOfNumberHasItsOwnDecimals(t *testing.T) {
	yen, dinars, price := Currency("JPY").Amount, Currency("KWD").Amount, Currency("EUR").Price
	for _, c := range []struct {
		read       func(string) (string, error)
		text, want string // no want: it is refused
	}{
		{yen, "3000.00", "3000"}, {yen, "3.000", ""}, {yen, "3000.50", ""},
		{dinars, "25.000", "25.000"}, {dinars, "25.12500", "25.125"}, {dinars, "25.1255", ""},
		{price, "0.0000400000", "0.00004"}, {price, "4e-05", "0.00004"}, {price, "25.000", "25.00"}, {price, "1e-9", ""},
		{Quantity, "10", "10"}, {Quantity, "10.500", "10.5"}, {Quantity, "1E+2", "100"}, {Quantity, "0.0000000100", "0.00000001"},
		{Quantity, "0", ""}, {Quantity, "-1", ""}, {Quantity, "1,000", ""}, {Quantity, "0.000000001", ""}, {Quantity, "1e15", ""},
	} {
		if got, err := c.read(c.text); got != c.want || (err == nil) != (c.want != "") {
			t.Errorf("%q: got %q, %v; want %q", c.text, got, err, c.want)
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

// math/big is the judge of what a text is worth.
func TestAnAmountIsExactOrRefused(t *testing.T) {
	thousands := regexp.MustCompile(`^\+?0*[1-9][0-9]{0,2}\.[0-9]{3}$`)
	normal := regexp.MustCompile(`^(0|[1-9][0-9]{0,14})\.[0-9]{2}$`)
	for _, whole := range []string{"", "0", "7", "+7", "007", "120", "1200", "999999999999999", "1000000000000000"} {
		for _, fraction := range []string{"", ".", ".0", ".5", ".05", ".000", ".250", ".125", ".2500", ".00000000001"} {
			for _, exponent := range []string{"", "e0", "E+1", "e-1", "e-02", "e-3", "e11", "e14", "e-15"} {
				text, want := whole+fraction+exponent, ""
				value, ok := new(big.Rat).SetString(text)
				if ok && value.Sign() > 0 && new(big.Rat).Mul(value, big.NewRat(100, 1)).IsInt() &&
					normal.MatchString(value.FloatString(2)) && !thousands.MatchString(text) {
					want = value.FloatString(2)
				}
				if got, err := Currency("EUR").Amount(text); got != want || (err == nil) != (want != "") {
					t.Errorf("%q: got %q, %v; want %q", text, got, err, want)
				}
			}
		}
	}
}

func FuzzAmount(f *testing.F) {
	for _, seed := range []string{"100.5", "0", "1,5", "00.10", "999999999999999.999", "1.5e-1"} {
		f.Add(seed)
	}
	plain := regexp.MustCompile(`^0*[0-9]{1,15}(\.[0-9]{1,2})?$`)
	normal := regexp.MustCompile(`^(0|[1-9][0-9]*)\.[0-9]{2}$`)
	equal := func(a, b string) bool {
		x, _ := new(big.Rat).SetString(a)
		y, _ := new(big.Rat).SetString(b)
		return x != nil && y != nil && x.Cmp(y) == 0
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := Currency("EUR").Amount(text)
		if err != nil && plain.MatchString(text) && !equal(text, "0") {
			t.Fatalf("%q: got %v, want it accepted", text, err)
		}
		if err == nil && (!normal.MatchString(got) || !equal(got, text)) {
			t.Fatalf("%q is read as %q", text, got)
		}
	})
}
