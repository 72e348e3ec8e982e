// Package money reads currencies and amounts exactly. Nothing here rounds.
package money

import (
	"errors"
	"fmt"

	"github.com/bojanz/currency"
)

const (
	maxWholeDigits = 15
	maxDecimals    = 8 // of a price or a quantity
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
	if !ok { // the currency is reported as bad; find only the faults that hold in any currency
		return c.Price(text)
	}
	return normalize(text, int(decimals), int(decimals), string(c))
}

// Price is Amount for a price, which may be finer than the currency's coins.
func (c Currency) Price(text string) (string, error) {
	decimals, _ := currency.GetDigits(string(c))
	return normalize(text, int(decimals), maxDecimals, "it")
}

// Quantity reads a number of units and returns it without trailing zeros.
func Quantity(text string) (string, error) { return normalize(text, 0, maxDecimals, "it") }

// normalize pads a decimal to least decimals, and refuses one that has more than most.
// An error names subject as what sets that limit.
func normalize(text string, least, most int, subject string) (string, error) {
	d, err := parseDecimal(text)
	if err != nil {
		return "", err
	}
	switch {
	case d.point > maxWholeDigits:
		return "", fmt.Errorf("must have at most %d digits before the point", maxWholeDigits)
	case len(d.digits)-d.point > most:
		return "", fmt.Errorf("has too many digits after the point: %s allows %d, and nothing is rounded", subject, most)
	case d.likeThousands && most < 3:
		return "", fmt.Errorf("has a point that could mark thousands: %s allows %d digits after it; write thousands without a mark, like 25000", subject, most)
	}
	return d.format(least), nil
}
