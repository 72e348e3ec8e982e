package resource

import (
	"iter"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"orderd/internal/db"
	"orderd/internal/db/paging"
	"orderd/internal/events"
)

// CSV yields the whole list as RFC 4180, a page at a time. Nothing of the
// database is held between two pages, so the loop may wait.
func (l List) CSV() iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		columns := l.columns()
		// Without a byte-order mark, Excel does not take the file for UTF-8.
		text := []byte("\ufeff" + strings.Join(columns, ",") + "\r\n")
		for cursor := new(""); cursor != nil; {
			p, err := l.Page(*cursor, paging.MaxLimit)
			for i := 0; err == nil && i < len(p.Data); i++ {
				text, err = appendRecord(text, columns, p.Data[i])
			}
			if !yield(text, err) || err != nil {
				return
			}
			text, cursor = text[:0], p.Next
		}
	}
}

// columns are the members that an object can have for the viewer.
func (l List) columns() []string {
	head := "id, status, reason, created_at, updated_at, "
	if l.viewer == events.Everyone {
		head = "id, client_id, status, reason, created_at, updated_at, "
	}
	return strings.Split(head+l.kind.Columns, ", ")
}

func appendRecord(text []byte, columns []string, object db.JSON) ([]byte, error) {
	members := make(map[string]jsontext.Value, len(columns))
	if err := json.Unmarshal([]byte(object), &members); err != nil {
		return nil, err
	}
	for i, name := range columns {
		if i > 0 {
			text = append(text, ',')
		}
		value := members[name]
		if value.Kind() == '"' {
			value, _ = jsontext.AppendUnquote(nil, value) // Unmarshal has checked it
		}
		text = append(text, cell(string(value))...)
	}
	return append(text, "\r\n"...), nil
}

// cell spells a value so that a spreadsheet shows it and does not run it. Package
// csv would not do: with the line ends of RFC 4180, it alters those inside a value.
func cell(value string) string {
	// Some programs skip white space, and some read the full-width signs too.
	first, _ := utf8.DecodeRuneInString(strings.TrimLeftFunc(value, unicode.IsSpace))
	if strings.ContainsRune("=+-@＝＋－＠", first) || strings.IndexAny(value, "\t\r") == 0 {
		value = "'" + value
	}
	if strings.ContainsAny(value, "\",\r\n;\t ") { // a spreadsheet may be set to split at the last three
		value = `"` + strings.ReplaceAll(value, `"`, `""`) + `"`
	}
	return value
}
