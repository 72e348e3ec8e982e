package fields

import (
	"errors"
	"slices"
	"strings"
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

// Upper hands parse the value trimmed and in upper case.
func Upper(parse Parser) Parser { return recase('a', 'A', parse) }

// Lower hands parse the value trimmed and in lower case.
func Lower(parse Parser) Parser { return recase('A', 'a', parse) }

// recase changes ASCII only: Unicode's rules would turn "uſd" into "USD".
func recase(from, to rune, parse Parser) Parser {
	return func(s string) (string, error) {
		return parse(strings.Map(func(r rune) rune {
			if from <= r && r < from+26 {
				return r - from + to
			}
			return r
		}, strings.TrimSpace(s)))
	}
}
