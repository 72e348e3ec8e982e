package webhook

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/idna"
)

// No error here quotes a URL or a header, which may hold a secret.

// Common servers refuse a longer request line or header.
const (
	maxURLBytes    = 4096
	maxHeaderBytes = 8192 // all of a destination's together
)

// CheckURL says what is wrong with the URL of a destination.
func CheckURL(text string) error {
	_, err := parseURL(text)
	return err
}

func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case len(text) > maxURLBytes:
		return nil, fmt.Errorf("the URL is longer than %d bytes", maxURLBytes)
	case !Printable(text) || strings.Contains(text, " "):
		return nil, errors.New("the URL has a space or an unprintable character; percent-encode it")
	case err != nil:
		return nil, errors.New("the URL cannot be read; check its host and port, and percent-encode any / ? # or % in a password")
	case u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, errors.New("the URL must start with https:// or http:// and a host")
	case strings.Contains(text, "#"):
		return nil, errors.New("the URL has a #, and what follows one is never sent; write it as %23")
	}
	if u.Port() == "" {
		return u, nil
	}
	port, err := strconv.ParseUint(u.Port(), 10, 16)
	if err != nil || port == 0 {
		return nil, errors.New("the URL's port must be from 1 to 65535")
	}
	return u, nil
}

// asciiHost spells an international host as DNS has it. Go would do that for the
// look-up, but leave capitals in the Host header.
func asciiHost(u *url.URL) string {
	host := u.Hostname()
	international := utf8.RuneCountInString(host) < len(host)
	ascii, err := idna.Lookup.ToASCII(host)
	if international && err == nil {
		return strings.Replace(u.Host, host, ascii, 1)
	}
	return strings.TrimSuffix(u.Host, ":") // an empty port
}

// Printable says whether text is one line that can be printed.
func Printable(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, unprintable)
}

func unprintable(r rune) bool { return !unicode.IsPrint(r) }

// MergeHeaders returns stored with lines in place of the headers that they name.
// A line without a value only removes.
func MergeHeaders(stored string, lines []string) (string, error) {
	headers := parseHeaders(stored)
	given := http.Header{}
	for _, line := range lines {
		name, value, found := strings.Cut(line, ":")
		value = strings.TrimSpace(value)
		switch {
		case !found || !httpguts.ValidHeaderFieldName(name):
			return "", errors.New("give a header as 'Name: value', with the quotes")
		case reserved(name):
			return "", fmt.Errorf("orderd decides the header %s itself", name)
		case !Printable(value):
			return "", fmt.Errorf("the value of the header %s has a line break or an unprintable character", name)
		}
		headers.Del(name)
		if value != "" {
			given.Add(name, value)
		}
	}
	maps.Copy(headers, given)
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		for _, value := range headers[name] {
			text.WriteString(name + ": " + value + "\n")
		}
	}
	if text.Len() > maxHeaderBytes {
		return "", fmt.Errorf("the headers are longer than %d bytes together", maxHeaderBytes)
	}
	return text.String(), nil
}

func parseHeaders(stored string) http.Header {
	headers := http.Header{}
	for line := range strings.Lines(stored) {
		name, value, _ := strings.Cut(line, ":")
		headers.Add(name, strings.TrimSpace(value))
	}
	return headers
}

// reserved says whether a header identifies, signs or frames a delivery.
func reserved(name string) bool {
	switch strings.ToLower(name) {
	case "webhook-id", "webhook-timestamp", "webhook-signature", "idempotency-key",
		"content-type", "content-length", "content-encoding", "transfer-encoding",
		"host", "connection", "keep-alive", "proxy-connection", "upgrade", "te", "trailer", "expect":
		return true
	}
	return false
}
