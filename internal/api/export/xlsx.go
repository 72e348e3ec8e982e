package export

import (
	"archive/zip"
	"bytes"
	"compress/flate"
	"fmt"
	"io"
)

// maxSheetRows is the most that Excel and LibreOffice take, with the header.
const maxSheetRows = 1 << 20

// XLSX is an Office Open XML workbook (ECMA-376): a zip archive of XML parts.
//
// It needs no BrokenOff. The list of sheets and the archive's directory are written
// last, and no program opens a workbook without them.
func XLSX() Format { return xlsxFormat(maxSheetRows) }

func xlsxFormat(sheetRows int) Format {
	return Format{
		Extension:   "xlsx",
		ContentType: "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
		newWriter: func(out io.Writer, table Table) (rowWriter, error) {
			return newXLSXWriter(out, table, sheetRows)
		},
	}
}

// xlsxWriter streams rows into the archive, and keeps none of them.
type xlsxWriter struct {
	archive   *zip.Writer
	name      string
	columns   []column
	sheetRows int

	sheets int       // begun so far
	sheet  io.Writer // the last of them
	rows   int       // in that sheet
	row    bytes.Buffer
}

func newXLSXWriter(out io.Writer, table Table, sheetRows int) (rowWriter, error) {
	w := &xlsxWriter{archive: zip.NewWriter(out), name: table.Name, sheetRows: sheetRows}
	w.archive.RegisterCompressor(zip.Deflate, func(out io.Writer) (io.WriteCloser, error) {
		return flate.NewWriter(out, flate.BestSpeed)
	})
	for _, name := range table.Columns {
		w.columns = append(w.columns, columnFor(name))
	}
	if err := w.beginSheet(); err != nil {
		return nil, err
	}
	return w, nil
}

func (w *xlsxWriter) beginSheet() error {
	w.sheets++
	sheet, err := w.archive.Create("xl/" + sheetPath(w.sheets))
	if err != nil {
		return err
	}
	w.sheet = sheet
	w.rows = 1
	_, err = io.WriteString(sheet, sheetStart(w.columns))
	return err
}

func (w *xlsxWriter) endSheet() error {
	_, err := io.WriteString(w.sheet, sheetEnd)
	return err
}

func (w *xlsxWriter) writeRow(values []string) error {
	if w.rows == w.sheetRows {
		if err := w.endSheet(); err != nil {
			return err
		}
		if err := w.beginSheet(); err != nil {
			return err
		}
	}
	w.rows++
	w.row.Reset()
	fmt.Fprintf(&w.row, `<row r="%d">`, w.rows)
	writeCells(&w.row, w.columns, values)
	w.row.WriteString(`</row>`)
	_, err := w.row.WriteTo(w.sheet)
	return err
}

func (w *xlsxWriter) finish() error {
	if err := w.endSheet(); err != nil {
		return err
	}
	for _, part := range workbookParts(w.name, w.sheets) {
		file, err := w.archive.Create(part.path)
		if err != nil {
			return err
		}
		if _, err := io.WriteString(file, part.content); err != nil {
			return err
		}
	}
	return w.archive.Close()
}
