// Package money reads currencies and amounts exactly. Nothing here rounds.
package money

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/bojanz/currency"
)

const (
	maxWholeDigits   = 15
	maxPriceDecimals = 8
)

// Currency is an ISO 4217 code. The zero value stands for one that could not be
// read, so that the faults of an amount can still be reported beside it.
type Currency string

// ParseCurrency accepts the upper-case code of a currency in use.
func ParseCurrency(code string) (string, error) {
	if _, ok := currency.GetDigits(code); !ok {
		return "", errors.New("must be the ISO 4217 code of a currency in use, such as EUR")
	}
	return code, nil
}

// Amount reads a decimal and returns it with exactly the currency's decimals.
func (c Currency) Amount(text string) (string, error) {
	decimals, ok := currency.GetDigits(string(c))
	if !ok {
		return c.Price(text)
	}
	return normalize(text, int(decimals), int(decimals), string(c))
}

// Price is Amount for a price, which may be finer than the currency's coins.
func (c Currency) Price(text string) (string, error) {
	decimals, _ := currency.GetDigits(string(c))
	return normalize(text, int(decimals), maxPriceDecimals, "it")
}

func normalize(text string, minDecimals, maxDecimals int, subject string) (string, error) {
	whole, fraction, point := strings.Cut(text, ".")
	switch {
	case strings.Contains(text, ","):
		return "", errors.New("must have no comma, which could mark either decimals or thousands; write it like 1000.50")
	case strings.HasPrefix(text, "-"):
		return "", errors.New("must be above zero")
	case !digits(whole) || point && !digits(fraction):
		return "", errors.New("must be digits with at most one point between them, like 1000.50")
	case len(fraction) > maxDecimals:
		return "", fmt.Errorf("has too many digits after the point: %s allows %d, and nothing is rounded", subject, maxDecimals)
	}
	whole, fraction = strings.TrimLeft(whole, "0"), strings.TrimRight(fraction, "0")
	switch {
	case len(whole) > maxWholeDigits:
		return "", fmt.Errorf("must have at most %d digits before the point", maxWholeDigits)
	case whole == "" && fraction == "":
		return "", errors.New("must be above zero")
	case whole == "":
		whole = "0"
	}
	fraction += strings.Repeat("0", max(0, minDecimals-len(fraction)))
	if fraction == "" {
		return whole, nil
	}
	return whole + "." + fraction, nil
}

func digits(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r < '0' || r > '9' })
}

// Plain spells a number in RFC 8785 layout without its exponent: 1.5e-7 is
// 0.00000015. An exponent far beyond what any amount has is cut short, to one
// that is still refused for the same reason.
func Plain(number string) string {
	mantissa, exponent, ok := strings.Cut(number, "e")
	if !ok || number[0] == '-' {
		return number
	}
	mantissa = strings.Replace(mantissa, ".", "", 1)
	n, _ := strconv.ParseInt(exponent, 10, 8) // out of range gives the nearest
	if n < 0 {
		return "0." + strings.Repeat("0", -int(n)-1) + mantissa
	}
	return mantissa + strings.Repeat("0", max(0, int(n)+1-len(mantissa)))
}
