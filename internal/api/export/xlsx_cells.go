package export

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"
)

const (
	maxNumberDigits = 15     // a spreadsheet rounds a longer number
	maxCellLength   = 32_767 // in UTF-16 code units; Excel calls a file with a longer text damaged

	// A spreadsheet's date is a number of days since 30 December 1899.
	daysBefore1970 = 25_569
	millisPerDay   = 86_400_000
)

type cellType int

const (
	textCell cellType = iota
	numberCell
	timeCell
)

type column struct {
	name     string
	cellType cellType
	width    int // in characters
}

// columnFor chooses by a member's name, never by its value, so that a
// client_order_id such as 007 stays text.
func columnFor(name string) column {
	switch {
	case name == "amount" || name == "quantity" || name == "limit_price":
		return column{name: name, cellType: numberCell, width: 20}
	case strings.HasSuffix(name, "_at"):
		return column{name: name, cellType: timeCell, width: 28}
	case name == "id" || name == "duplicate_of" || name == "metadata":
		return column{name: name, cellType: textCell, width: 38}
	case name == "status" || name == "side" || name == "currency":
		return column{name: name, cellType: textCell, width: 10}
	default:
		return column{name: name, cellType: textCell, width: 18}
	}
}

// writeCells writes a row's cells. What does not fit into a cell goes on in further
// cells after the last column. Only metadata can be that long.
func writeCells(row *bytes.Buffer, columns []column, values []string) {
	var overflow string
	for i, value := range values {
		switch {
		case value == "":
			row.WriteString(`<c/>`)
		case columns[i].cellType == numberCell:
			writeNumber(row, value)
		case columns[i].cellType == timeCell:
			writeTime(row, value)
		default:
			overflow += writeText(row, styleText, value)
		}
	}
	for overflow != "" {
		overflow = writeText(row, styleText, overflow)
	}
}

// writeNumber writes a decimal as a number that shows all its decimals, or as text
// if a spreadsheet would round it.
func writeNumber(row *bytes.Buffer, decimal string) {
	whole, fraction, _ := strings.Cut(decimal, ".")
	digits := strings.TrimLeft(whole+fraction, "0")
	if len(digits) > maxNumberDigits || len(fraction) > maxDecimals {
		writeText(row, styleText, decimal)
		return
	}
	fmt.Fprintf(row, `<c s="%d"><v>%s</v></c>`, styleNumber+len(fraction), decimal)
}

// writeTime writes an RFC 3339 time as a date in UTC, or as text if it is one that
// spreadsheets do not agree on. A box with a wrong clock can send any time.
func writeTime(row *bytes.Buffer, text string) {
	t, err := time.Parse(time.RFC3339, text)
	if err != nil || t.Year() <= 1900 {
		writeText(row, styleText, text)
		return
	}
	days := daysBefore1970 + float64(t.UnixMilli())/millisPerDay
	fmt.Fprintf(row, `<c s="%d"><v>%s</v></c>`, styleTime, strconv.FormatFloat(days, 'f', -1, 64))
}

// writeText writes a cell that is text whatever it starts with, and returns what
// did not fit.
func writeText(row *bytes.Buffer, style int, text string) string {
	fits, rest := cutAtCellLength(text)
	fmt.Fprintf(row, `<c s="%d" t="inlineStr"><is><t xml:space="preserve">`, style)
	writeEscaped(row, fits)
	row.WriteString(`</t></is></c>`)
	return rest
}

func cutAtCellLength(text string) (string, string) {
	length := 0
	for i, r := range text {
		length += utf16.RuneLen(r)
		if length > maxCellLength {
			return text[:i], text[i:]
		}
	}
	return text, ""
}

// writeEscaped writes text as XML. XML cannot hold most control characters, so the
// format spells them _xHHHH_. Text that could be taken for such an escape has its
// underscore escaped.
func writeEscaped(row *bytes.Buffer, text string) {
	for i, r := range text {
		switch {
		case r == '&':
			row.WriteString("&amp;")
		case r == '<':
			row.WriteString("&lt;")
		case r == '>':
			row.WriteString("&gt;")
		case r == '\r':
			row.WriteString("&#13;") // an XML parser turns a bare one into a line feed
		case r == '\t' || r == '\n':
			row.WriteRune(r)
		case r < ' ' || r == '\ufffe' || r == '\uffff' || looksLikeEscape(text[i:]):
			fmt.Fprintf(row, "_x%04X_", r)
		default:
			row.WriteRune(r)
		}
	}
}

// looksLikeEscape does not count the digits, since LibreOffice takes fewer than four.
func looksLikeEscape(text string) bool {
	rest, found := strings.CutPrefix(text, "_x")
	return found && strings.IndexAny(rest, "0123456789abcdefABCDEF") == 0
}
