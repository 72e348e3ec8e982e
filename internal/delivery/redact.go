package delivery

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

// showURL hides the parts of a URL in which tokens travel: the password, a user
// name that stands alone, and the values of the query.
func showURL(text string) string {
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
			parameters[i] = hidden
			if name, value, _ := strings.Cut(parameter, "="); strings.Trim(value, "=") != "" {
				parameters[i] = name + "=" + hidden
			}
		}
		u.RawQuery = strings.Join(parameters, "&")
	}
	return u.String()
}

// redactor makes text from the network fit to be stored and shown. It holds the
// pieces of the secrets; a short secret is one piece.
type redactor map[string]bool

func (r redactor) add(secret string) {
	for _, form := range append(strings.Fields(secret), secret, url.QueryEscape(secret)) {
		for i := 0; i == 0 || i+pieceBytes <= len(form); i++ {
			r[form[i:min(i+pieceBytes, len(form))]] = true
		}
	}
}

// addURL adds what showURL hides, both as it is written and as it is read.
func (r redactor) addURL(u *url.URL) {
	if u.User != nil {
		password, _ := u.User.Password()
		if r.add(password); password == "" {
			r.add(u.User.Username())
		}
		r.add(base64.StdEncoding.EncodeToString([]byte(u.User.Username() + ":" + password)))
	}
	for parameter := range strings.SplitSeq(u.RawQuery, "&") {
		if _, value, _ := strings.Cut(parameter, "="); strings.Trim(value, "=") != "" {
			parameter = value
		}
		decoded, _ := url.QueryUnescape(parameter)
		r.add(parameter)
		r.add(decoded)
	}
}

// quote returns the start of text as one line of printable UTF-8 without secrets.
func (r redactor) quote(text string) string {
	// First, or a secret with a stray byte inside could close up afterwards.
	text = strings.Join(strings.FieldsFunc(strings.ToValidUTF8(text, "?"), func(c rune) bool {
		return c == ' ' || !unicode.IsPrint(c)
	}), " ")
	var out []rune
	hiddenTo := -1
	for i, c := range text {
		if len(out) >= maxQuoteRunes {
			return string(out) + "..."
		}
		if n := r.pieceAt(text, i); n > 0 {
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

// pieceAt gives the length of the piece that starts at text[i], if one does. A
// short secret counts only as a whole word, or a header of "1" would hide every 1.
func (r redactor) pieceAt(text string, i int) int {
	inWord := func(i int) bool {
		return i >= 0 && i < len(text) && (unicode.IsLetter(rune(text[i])) || unicode.IsDigit(rune(text[i])))
	}
	for n := min(pieceBytes, len(text)-i); n > 0; n-- {
		if r[text[i:i+n]] && (n == pieceBytes || !inWord(i-1) && !inWord(i+n)) {
			return n
		}
	}
	return 0
}
