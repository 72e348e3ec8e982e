// Package export writes a list of objects as a file: CSV for programs, and xlsx
// for spreadsheets. It holds one page of the list at a time.
package export

import (
	"bytes"
	"io"
	"iter"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"orderd/internal/db"
)

// Table is what goes into a file.
type Table struct {
	Name    string   // such as "orders"
	Columns []string // the JSON members to write
	Pages   iter.Seq2[[]db.JSON, error]
}

// Format is a kind of file.
type Format struct {
	Extension   string
	ContentType string
	BrokenOff   string // ends a file that has failed, so that it cannot pass for whole

	newWriter func(io.Writer, Table) (rowWriter, error)
}

// rowWriter writes a file. Its constructor writes the header.
type rowWriter interface {
	writeRow(values []string) error
	finish() error
}

// Encode yields the file in parts, one for each page and one for its end. A part
// is valid only until the next. An error ends the parts.
func (f Format) Encode(table Table) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		var part bytes.Buffer
		w, err := f.newWriter(&part, table)
		if err != nil {
			yield(nil, err)
			return
		}
		for objects, err := range table.Pages {
			if err == nil {
				err = writePage(w, table.Columns, objects)
			}
			if err != nil {
				yield(nil, err)
				return
			}
			if !yield(part.Bytes(), nil) {
				return
			}
			part.Reset()
		}
		err = w.finish()
		yield(part.Bytes(), err)
	}
}

func writePage(w rowWriter, columns []string, objects []db.JSON) error {
	for _, object := range objects {
		values, err := memberValues(object, columns)
		if err != nil {
			return err
		}
		if err := w.writeRow(values); err != nil {
			return err
		}
	}
	return nil
}

// memberValues returns the named members of a JSON object. A string loses its
// quotes, any other value stays JSON, and an absent member is empty.
func memberValues(object db.JSON, names []string) ([]string, error) {
	members := make(map[string]jsontext.Value, len(names))
	if err := json.Unmarshal([]byte(object), &members); err != nil {
		return nil, err
	}
	values := make([]string, len(names))
	for i, name := range names {
		value := members[name]
		if value.Kind() == '"' {
			value, _ = jsontext.AppendUnquote(nil, value) // Unmarshal has checked it
		}
		values[i] = string(value)
	}
	return values, nil
}
