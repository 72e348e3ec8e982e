package web

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"mime"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
)

// toUTF8 decodes what Windows programs send, if a byte-order mark or the charset
// names the encoding. It never guesses, and never replaces a bad character: either
// could give two different payloads one fingerprint.
func toUTF8(body []byte, contentType string) ([]byte, error) {
	switch {
	case bytes.HasPrefix(body, []byte("\xef\xbb\xbf")):
		return body[3:], nil
	case bytes.HasPrefix(body, []byte("\xff\xfe")):
		return fromUTF16(body, binary.LittleEndian)
	case bytes.HasPrefix(body, []byte("\xfe\xff")):
		return fromUTF16(body, binary.BigEndian)
	// Valid UTF-8 is read as UTF-8 whatever is declared. Some libraries declare Latin-1
	// by default, and the stored fingerprints of their requests depend on this.
	case !utf8.Valid(body) && declaresLatin1(contentType):
		return fromWindows1252(body), nil
	}
	return body, nil
}

func declaresLatin1(contentType string) bool {
	_, parameters, _ := mime.ParseMediaType(contentType) // a malformed one declares nothing
	switch strings.ToLower(parameters["charset"]) {
	case "iso-8859-1", "iso8859-1", "iso_8859-1", "iso8859_1", "latin1", "latin-1", "windows-1252", "cp1252":
		return true
	}
	return false
}

// fromWindows1252 serves for ISO 8859-1 too, as it does in browsers. They differ
// only where that has control codes and Windows has the likes of € and ’.
func fromWindows1252(body []byte) []byte {
	var out []byte
	for _, b := range body {
		r := charmap.Windows1252.DecodeByte(b)
		if r == utf8.RuneError { // five bytes are control codes in both
			r = rune(b)
		}
		out = utf8.AppendRune(out, r)
	}
	return out
}

// fromUTF16 takes a body that starts with its byte-order mark.
func fromUTF16(body []byte, order binary.ByteOrder) ([]byte, error) {
	if len(body)%2 != 0 {
		return nil, fmt.Errorf("UTF-16 ends in half a character, at byte %d", len(body)-1)
	}
	var out []byte
	for i := 2; i < len(body); i += 2 {
		r := rune(order.Uint16(body[i:]))
		if utf16.IsSurrogate(r) {
			var low rune
			if i+2 < len(body) {
				low = rune(order.Uint16(body[i+2:]))
			}
			r = utf16.DecodeRune(r, low)
			if r == utf8.RuneError {
				return nil, fmt.Errorf("lone surrogate in UTF-16, at byte %d", i)
			}
			i += 2
		}
		out = utf8.AppendRune(out, r)
	}
	return out, nil
}
