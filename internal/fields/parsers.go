package fields

import (
	"errors"
	"slices"
	"strings"

	"orderd/internal/fields/money"
)

// OneOf accepts exactly the given words.
func OneOf(words ...string) Parser {
	return func(s string) (string, error) {
		if !slices.Contains(words, s) {
			return "", errors.New("must be one of: " + strings.Join(words, ", "))
		}
		return s, nil
	}
}

// Currency accepts an ISO 4217 code in any letter case, except as in GBp. Market data
// writes pence that way, and read as GBP the amount would be a hundred times too much.
func Currency(text string) (string, error) {
	code := strings.TrimSpace(text)
	if len(code) == 3 && isCapital(code[0]) && isCapital(code[1]) && isSmall(code[2]) {
		return "", errors.New("has two capitals and a small letter, which mark a minor unit such as pence or cents; " +
			"give the amount in the main unit and the ISO 4217 code in capitals, like 1.50 GBP for 150 GBp")
	}
	return Upper(money.ParseCurrency)(code)
}

func isCapital(c byte) bool { return 'A' <= c && c <= 'Z' }
func isSmall(c byte) bool   { return 'a' <= c && c <= 'z' }

// Upper hands parse the value trimmed and in upper case.
func Upper(parse Parser) Parser { return recase('a', 'A', parse) }

// Lower hands parse the value trimmed and in lower case.
func Lower(parse Parser) Parser { return recase('A', 'a', parse) }

// recase shifts the 26 letters that start at from to those that start at to. It
// changes ASCII only: Unicode's rules would turn "uſd" into "USD".
func recase(from, to rune, parse Parser) Parser {
	shift := func(r rune) rune {
		if from <= r && r < from+26 {
			return r - from + to
		}
		return r
	}
	return func(s string) (string, error) {
		return parse(strings.Map(shift, strings.TrimSpace(s)))
	}
}
