package export

import (
	"io"
	"strings"
	"unicode"
	"unicode/utf8"
)

// CSV is RFC 4180, in UTF-8.
func CSV() Format {
	return Format{
		Extension:   "csv",
		ContentType: "text/csv; charset=utf-8",
		// A spreadsheet shows this line, and its open quote makes a strict reader refuse the file.
		BrokenOff: `"INCOMPLETE: this export broke off; ask for it again`,
		newWriter: newCSVWriter,
	}
}

// csvWriter does not use encoding/csv, which with the line ends of RFC 4180 also
// alters those inside a value.
type csvWriter struct {
	out io.Writer
}

func newCSVWriter(out io.Writer, table Table) (rowWriter, error) {
	// Without a byte-order mark, Excel does not take the file for UTF-8.
	if _, err := io.WriteString(out, "\ufeff"); err != nil {
		return nil, err
	}
	w := csvWriter{out: out}
	if err := w.writeRow(table.Columns); err != nil {
		return nil, err
	}
	return w, nil
}

func (w csvWriter) writeRow(values []string) error {
	fields := make([]string, len(values))
	for i, value := range values {
		fields[i] = csvField(value)
	}
	_, err := io.WriteString(w.out, strings.Join(fields, ",")+"\r\n")
	return err
}

func (csvWriter) finish() error { return nil }

// csvField spells a value so that a spreadsheet shows it and does not run it.
func csvField(value string) string {
	if looksLikeFormula(value) {
		value = "'" + value
	}
	// A spreadsheet may be set to split at semicolons, tabs or spaces too.
	if strings.ContainsAny(value, "\",\r\n;\t ") {
		value = `"` + strings.ReplaceAll(value, `"`, `""`) + `"`
	}
	return value
}

func looksLikeFormula(value string) bool {
	if strings.HasPrefix(value, "\t") || strings.HasPrefix(value, "\r") {
		return true
	}
	// Some programs skip white space, and some read the full-width signs too.
	first, _ := utf8.DecodeRuneInString(strings.TrimLeftFunc(value, unicode.IsSpace))
	return strings.ContainsRune("=+-@＝＋－＠", first)
}
