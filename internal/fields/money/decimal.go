package money

import (
	"errors"
	"strconv"
	"strings"
)

// decimal is a number above zero, whose value is 0.digits × 10^point. So 250 is
// {"25", 3}, and 0.025 is {"25", -1}.
type decimal struct {
	digits string // without zeros at either end
	point  int

	likeThousands bool // spelled like 25.000, which in much of Europe is 25000
}

// parseDecimal reads what programs print: 25, +25, 25., .5, 25.0000 and 2.5E+1.
func parseDecimal(text string) (decimal, error) {
	mantissa, exponent, scientific := strings.Cut(strings.Replace(text, "E", "e", 1), "e")
	whole, fraction, _ := strings.Cut(strings.TrimPrefix(mantissa, "+"), ".")
	digits := strings.TrimLeft(whole+fraction, "0")
	switch {
	case strings.Contains(text, ","):
		return decimal{}, errors.New("must have no comma, which could mark either decimals or thousands; write it like 1000.50")
	case strings.HasPrefix(text, "-"):
		return decimal{}, errors.New("must be above zero")
	case !isDigits(whole+fraction) || (scientific && !isInteger(exponent)):
		return decimal{}, errors.New("must be digits with at most one point, like 1000.50")
	case digits == "":
		return decimal{}, errors.New("must be above zero")
	}
	d := decimal{digits: strings.TrimRight(digits, "0"), point: len(digits) - len(fraction)}
	if scientific {
		// ParseInt clamps a huge exponent to 24 bits. That is still more places than
		// a body has digits, so normalize refuses the number.
		shift, _ := strconv.ParseInt(exponent, 10, 24)
		d.point += int(shift)
	}
	d.likeThousands = !scientific && len(fraction) == 3 && 1 <= d.point && d.point <= 3
	return d, nil
}

func isDigits(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

func isInteger(s string) bool {
	return isDigits(strings.TrimPrefix(s, "+")) || isDigits(strings.TrimPrefix(s, "-"))
}

// format spells d without an exponent, and with at least that many decimals.
func (d decimal) format(decimals int) string {
	digits := d.digits
	point := d.point
	if point < 1 {
		digits = strings.Repeat("0", 1-point) + digits
		point = 1
	}
	if missing := point + decimals - len(digits); missing > 0 {
		digits += strings.Repeat("0", missing)
	}
	return strings.TrimSuffix(digits[:point]+"."+digits[point:], ".")
}
