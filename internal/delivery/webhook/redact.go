package webhook

import (
	"cmp"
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
	if password, _ := u.User.Password(); password != "" {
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

// splitParameter takes a parameter that is only a name, or base64, for a value.
func splitParameter(parameter string) (prefix, value string) {
	if name, value, _ := strings.Cut(parameter, "="); strings.Trim(value, "=") != "" {
		return name + "=", value
	}
	return "", parameter
}

// secrets make text from the network fit to be stored and shown.
type secrets []string

func (s *secrets) add(all ...string) {
	for _, secret := range all {
		*s = append(append(*s, secret, url.QueryEscape(secret)), strings.Fields(secret)...)
	}
}

// addURL adds what ShowURL hides, both as it is written and as it is read.
func (s *secrets) addURL(u *url.URL) {
	if password, _ := u.User.Password(); u.User != nil {
		s.add(cmp.Or(password, u.User.Username()), base64.StdEncoding.EncodeToString([]byte(u.User.Username()+":"+password)))
	}
	for parameter := range strings.SplitSeq(u.RawQuery, "&") {
		_, value := splitParameter(parameter)
		decoded, _ := url.QueryUnescape(value)
		s.add(value, decoded)
	}
}

// quote returns the start of text as one line of printable UTF-8 without secrets.
func (s secrets) quote(text string) string {
	// First, or a secret with a stray byte inside could close up afterwards.
	text = strings.Join(strings.FieldsFunc(strings.ToValidUTF8(text, "?"), func(c rune) bool { return c == ' ' || !unicode.IsPrint(c) }), " ")
	var out []rune
	hiddenTo := -1
	for i, c := range text {
		if len(out) >= maxQuoteRunes {
			return string(out) + "..."
		}
		if n := s.pieceAt(text, i); n > 0 {
			if i > hiddenTo {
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

// pieceAt gives the length of the piece of a secret that starts at text[i]. A
// short secret counts only as a whole word, or a header of "1" would hide every 1.
func (s secrets) pieceAt(text string, i int) (n int) {
	inWord := func(i int) bool {
		return i >= 0 && i < len(text) && (unicode.IsLetter(rune(text[i])) || unicode.IsDigit(rune(text[i])))
	}
	for _, secret := range s {
		if i+pieceBytes <= len(text) && strings.Contains(secret, text[i:i+pieceBytes]) {
			return pieceBytes
		} else if strings.HasPrefix(text[i:], secret) && !inWord(i-1) && !inWord(i+len(secret)) {
			n = max(n, len(secret))
		}
	}
	return n
}
