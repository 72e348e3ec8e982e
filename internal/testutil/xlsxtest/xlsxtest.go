// Package xlsxtest reads the workbooks that orderd exports, for tests.
package xlsxtest

import (
	"archive/zip"
	"bytes"
	"encoding/xml"
	"fmt"
	"io/fs"
	"regexp"
	"strconv"
)

// Sheet is a worksheet, with its header as the first row.
type Sheet struct {
	Name string
	Rows [][]Cell
}

// Cell is text, or a number as the file spells it. A date is a number.
type Cell struct {
	Value    string
	IsNumber bool
}

// Read returns a workbook's sheets.
func Read(file []byte) ([]Sheet, error) {
	archive, err := zip.NewReader(bytes.NewReader(file), int64(len(file)))
	if err != nil {
		return nil, err
	}
	var workbook struct {
		Sheets []struct {
			Name string `xml:"name,attr"`
		} `xml:"sheets>sheet"`
	}
	if err := decode(archive, "xl/workbook.xml", &workbook); err != nil {
		return nil, err
	}
	var sheets []Sheet
	for i, sheet := range workbook.Sheets {
		rows, err := readRows(archive, fmt.Sprintf("xl/worksheets/sheet%d.xml", i+1))
		if err != nil {
			return nil, err
		}
		sheets = append(sheets, Sheet{Name: sheet.Name, Rows: rows})
	}
	return sheets, nil
}

func readRows(archive fs.FS, path string) ([][]Cell, error) {
	var sheet struct {
		Rows []struct {
			Cells []struct {
				Number string `xml:"v"`
				Text   string `xml:"is>t"`
			} `xml:"c"`
		} `xml:"sheetData>row"`
	}
	if err := decode(archive, path, &sheet); err != nil {
		return nil, err
	}
	rows := make([][]Cell, len(sheet.Rows))
	for i, row := range sheet.Rows {
		for _, cell := range row.Cells {
			rows[i] = append(rows[i], Cell{Value: cell.Number + unescape(cell.Text), IsNumber: cell.Number != ""})
		}
	}
	return rows, nil
}

func decode(archive fs.FS, path string, into any) error {
	text, err := fs.ReadFile(archive, path)
	if err != nil {
		return err
	}
	return xml.Unmarshal(text, into)
}

var escape = regexp.MustCompile(`_x[0-9A-Fa-f]{4}_`)

func unescape(text string) string {
	return escape.ReplaceAllStringFunc(text, func(match string) string {
		code, _ := strconv.ParseUint(match[2:6], 16, 16) // the pattern has checked it
		return string(rune(code))
	})
}
