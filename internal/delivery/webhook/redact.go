package webhook

import (
	"encoding/base64"
	"net/url"
	"strings"
	"unicode"
)

const (
	hidden = "xxxxx" // as package url writes a password

	// A receiver may quote a secret in part, or with some characters escaped. So
	// any run of this many bytes from one is hidden.
	pieceBytes = 6

	maxQuoteRunes = 200 // of another's text in an error
)

// ShowURL hides the parts of a URL in which tokens travel: the password, a user
// name that stands alone, and the values of the query.
func ShowURL(text string) string {
	u, err := parseURL(text)
	if err != nil {
		return hidden
	}
	password, _ := u.User.Password()
	if password != "" {
		u.User = url.UserPassword(u.User.Username(), hidden)
	} else if u.User != nil {
		u.User = url.User(hidden)
	}
	if u.RawQuery != "" {
		parameters := strings.Split(u.RawQuery, "&")
		for i, parameter := range parameters {
			prefix, _ := splitParameter(parameter)
			parameters[i] = prefix + hidden
		}
		u.RawQuery = strings.Join(parameters, "&")
	}
	return u.String()
}

// splitParameter splits a query parameter after its "=". One that is only a name, or
// base64 with its padding, is all value.
func splitParameter(parameter string) (prefix, value string) {
	name, value, _ := strings.Cut(parameter, "=")
	if strings.Trim(value, "=") == "" {
		return "", parameter
	}
	return name + "=", value
}

// secrets are the strings to redact from a receiver's text before it is stored or shown.
type secrets []string

// add adds each secret as it is, as a query would spell it, and word by word.
func (s *secrets) add(all ...string) {
	for _, secret := range all {
		*s = append(*s, secret, url.QueryEscape(secret))
		*s = append(*s, strings.Fields(secret)...)
	}
}

// addURL adds what ShowURL hides, both encoded and decoded.
func (s *secrets) addURL(u *url.URL) {
	if u.User != nil {
		name := u.User.Username()
		password, _ := u.User.Password()
		if password == "" {
			s.add(name)
		} else {
			s.add(password)
		}
		s.add(base64.StdEncoding.EncodeToString([]byte(name + ":" + password))) // as basic authentication sends them
	}
	for parameter := range strings.SplitSeq(u.RawQuery, "&") {
		_, value := splitParameter(parameter)
		decoded, _ := url.QueryUnescape(value)
		s.add(value, decoded)
	}
}

// quote returns the start of text as one line of printable UTF-8 without secrets.
func (s secrets) quote(text string) string {
	// Clean up first, or a secret with a stray byte inside could close up afterwards.
	text = oneLine(text)

	var out []rune
	hiddenTo := -1 // the end of the latest piece of a secret
	for i, c := range text {
		if len(out) >= maxQuoteRunes {
			return string(out) + "..."
		}
		if n := s.pieceAt(text, i); n > 0 {
			if i > hiddenTo { // pieces that touch share one mark
				out = append(out, []rune(hidden)...)
			}
			hiddenTo = max(hiddenTo, i+n)
		}
		if i >= hiddenTo {
			out = append(out, c)
		}
	}
	return string(out)
}

// oneLine turns each run of spaces and unprintable characters into one space.
func oneLine(text string) string {
	text = strings.ToValidUTF8(text, "?")
	words := strings.FieldsFunc(text, func(c rune) bool { return c == ' ' || unprintable(c) })
	return strings.Join(words, " ")
}

// pieceAt gives the length of the piece of a secret that starts at text[i], or 0. A
// short secret counts only as a whole word, or a header of "1" would hide every 1.
func (s secrets) pieceAt(text string, i int) int {
	longest := 0
	for _, secret := range s {
		if i+pieceBytes <= len(text) && strings.Contains(secret, text[i:i+pieceBytes]) {
			return pieceBytes
		}
		if strings.HasPrefix(text[i:], secret) && !inWord(text, i-1) && !inWord(text, i+len(secret)) {
			longest = max(longest, len(secret))
		}
	}
	return longest
}

// inWord says whether text has a letter or a digit at i.
func inWord(text string, i int) bool {
	if i < 0 || i >= len(text) {
		return false
	}
	c := rune(text[i])
	return unicode.IsLetter(c) || unicode.IsDigit(c)
}
