package money

import (
	"fmt"

	"github.com/bojanz/currency"
	"github.com/cockroachdb/apd/v3"
)

// Sum adds up amounts of one currency exactly, however large it grows.
type Sum struct {
	total apd.Decimal
}

// NewSum is zero, with the currency's decimals.
func (c Currency) NewSum() *Sum {
	decimals, _ := currency.GetDigits(string(c)) // one that is no longer in use gets those of its amounts
	return &Sum{total: apd.Decimal{Exponent: -int32(decimals)}}
}

// Add adds a decimal such as 1000.50.
func (s *Sum) Add(amount string) error {
	var d apd.Decimal
	if _, _, err := d.SetString(amount); err != nil {
		return fmt.Errorf("amount %q: %w", amount, err)
	}
	_, err := apd.BaseContext.Add(&s.total, &s.total, &d) // this context never rounds
	return err
}

// String spells the sum without an exponent.
func (s *Sum) String() string { return s.total.Text('f') }
