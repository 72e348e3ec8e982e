package export

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"

	"orderd/internal/db"
	"orderd/internal/testutil/xlsxtest"
)

type object map[string]string

// failer is a *testing.T or a *rapid.T.
type failer interface {
	Helper()
	Fatal(args ...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// tableOf has a page for each object.
func tableOf(t failer, columns []string, objects ...object) Table {
	pages := func(yield func([]db.JSON, error) bool) {
		for _, o := range objects {
			text, err := json.Marshal(o)
			must(t, err)
			if !yield([]db.JSON{db.JSON(text)}, nil) {
				return
			}
		}
	}
	return Table{Name: "orders", Columns: columns, Pages: pages}
}

func encode(t failer, format Format, table Table) []byte {
	var file []byte
	for part, err := range format.Encode(table) {
		must(t, err)
		file = append(file, part...)
	}
	return file
}

func sheetsOf(t failer, format Format, table Table) []xlsxtest.Sheet {
	sheets, err := xlsxtest.Read(encode(t, format, table))
	must(t, err)
	return sheets
}

// awkwardTexts are those that a spreadsheet might run, convert or choke on.
func awkwardTexts() []string {
	return []string{
		"=1+1", "+1", "-1", "@SUM(A1)", `=HYPERLINK("a","b")`, "'a", "007", "1.125", "1e5", "TRUE", "2026-04-03",
		" spaced ", "a\tb", "two\nlines", "\x01bell\a escape\x1b \x7f\u0085", "\ufffe\uffff", "<a>&amp;]]>", "Zoë's 💶",
		"a\x00b", "a\rb", "a\x01\n\tb\x1b", "_x0041_", "_x005F_x0041_", "_x41_", "_x000\x01",
		`{"note":"=1+1\u0000\u001b\r\n","big":9007199254740993}`,
	}
}

func TestAnyTextComesBackUnchanged(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		must(t, seed.Set("1"))
	}
	piece := rapid.OneOf(rapid.String(), rapid.SampledFrom(append(awkwardTexts(), "\r\n", "_", "x")))
	rapid.Check(t, func(t *rapid.T) {
		text := strings.Join(rapid.SliceOf(piece).Draw(t, "pieces"), "")
		sheets := sheetsOf(t, XLSX(), tableOf(t, []string{"reason"}, object{"reason": text}))
		if got := sheets[0].Rows[1][0]; got.Value != text || got.IsNumber {
			t.Fatalf("got %#v, want the text %q", got, text)
		}
	})
}

func TestRowsBeyondASheetsLimitGoOnUnderAnotherHeader(t *testing.T) {
	for count, want := range []string{
		"[orders: id]",
		"[orders: id 0]",
		"[orders: id 0 1]",
		"[orders: id 0 1 orders 2: id 2]",
		"[orders: id 0 1 orders 2: id 2 3]",
		"[orders: id 0 1 orders 2: id 2 3 orders 3: id 4]",
	} {
		var objects []object
		for i := range count {
			objects = append(objects, object{"id": fmt.Sprint(i)})
		}
		var got []string
		for _, sheet := range sheetsOf(t, xlsxFormat(3), tableOf(t, []string{"id"}, objects...)) {
			got = append(got, sheet.Name+":")
			for _, row := range sheet.Rows {
				got = append(got, row[0].Value)
			}
		}
		if fmt.Sprint(got) != want {
			t.Errorf("%d rows: got %v, want %s", count, got, want)
		}
	}
}

func TestTextTooLongForACellGoesOnAfterTheLastColumn(t *testing.T) {
	long := strings.Repeat("💶", 16_384) + strings.Repeat("x", 40_000)
	table := tableOf(t, []string{"metadata", "id"}, object{"metadata": long, "id": "a"})
	row := sheetsOf(t, XLSX(), table)[0].Rows[1]
	if row[1].Value != "a" {
		t.Errorf("the next column has %.20q", row[1].Value)
	}
	var joined string
	for _, cell := range slices.Delete(row, 1, 2) {
		joined += cell.Value
		if length := len(utf16.Encode([]rune(cell.Value))); length > 32_767 {
			t.Errorf("a cell has %d characters", length)
		}
	}
	if joined != long {
		t.Errorf("the cells hold %d bytes, which are not the %d that were given", len(joined), len(long))
	}
}

func TestAWorkbookWhoseListFailsIsNoArchive(t *testing.T) {
	failure := errors.New("the database has gone")
	table := Table{Name: "orders", Columns: []string{"id"}, Pages: func(yield func([]db.JSON, error) bool) {
		for i := range 20_000 {
			if !yield([]db.JSON{db.JSON(fmt.Sprintf(`{"id":"%d"}`, i))}, nil) {
				return
			}
		}
		yield(nil, failure)
	}}
	var file []byte
	var last error
	for part, err := range XLSX().Encode(table) {
		file = append(file, part...)
		last = err
	}
	if !errors.Is(last, failure) || len(file) == 0 {
		t.Fatalf("got %d bytes and then %v, want some and then the failure", len(file), last)
	}
	if _, err := zip.NewReader(bytes.NewReader(file), int64(len(file))); !errors.Is(err, zip.ErrFormat) {
		t.Errorf("reading it gave %v", err)
	}
}
