package fields

import "errors"

var errNotISIN = errors.New("must be an ISIN: two letters, nine letters or digits and a check digit, like US0378331005")

// ISIN accepts an International Securities Identification Number, in any letter
// case, whose check digit is right.
func ISIN(text string) (string, error) { return Upper(checkISIN)(text) }

func checkISIN(s string) (string, error) {
	if len(s) != 12 {
		return "", errNotISIN
	}
	// A letter counts as two digits, from A as 10 to Z as 35. The first two
	// characters must be letters, and the last a digit.
	digits := make([]byte, 0, 24)
	for i, c := range []byte(s) {
		switch {
		case '0' <= c && c <= '9' && i >= 2:
			digits = append(digits, c-'0')
		case 'A' <= c && c <= 'Z' && i < 11:
			value := c - 'A' + 10
			digits = append(digits, value/10, value%10)
		default:
			return "", errNotISIN
		}
	}
	// Luhn: from the right, every second digit is doubled.
	sum := 0
	for i, d := range digits {
		if (len(digits)-i)%2 == 0 {
			d *= 2
		}
		sum += int(d/10 + d%10)
	}
	if sum%10 != 0 {
		return "", errors.New("has the wrong check digit for an ISIN; look for a typing error")
	}
	return s, nil
}
