package export

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"strings"
)

// The names that ECMA-376 gives to things. None is ever fetched.
const (
	spreadsheetNamespace   = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
	contentTypesNamespace  = "http://schemas.openxmlformats.org/package/2006/content-types"
	relationshipsNamespace = "http://schemas.openxmlformats.org/package/2006/relationships"
	relationshipTypes      = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
	spreadsheetTypes       = "application/vnd.openxmlformats-officedocument.spreadsheetml"
)

// A cell's style is an index into the list that stylesXML writes.
const (
	styleHeader = 1
	styleText   = 2
	styleTime   = 3
	styleNumber = 4 // without decimals; each later style shows one more

	maxDecimals = 8
)

const sheetEnd = `</sheetData></worksheet>`

// sheetStart is a sheet up to the end of its header row, which stays in view.
func sheetStart(columns []column) string {
	var b bytes.Buffer
	b.WriteString(xml.Header + `<worksheet xmlns="` + spreadsheetNamespace + `">`)
	b.WriteString(`<sheetViews><sheetView workbookViewId="0">`)
	b.WriteString(`<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>`)
	b.WriteString(`</sheetView></sheetViews><cols>`)
	for i, c := range columns {
		fmt.Fprintf(&b, `<col min="%d" max="%d" width="%d" customWidth="1"/>`, i+1, i+1, c.width)
	}
	b.WriteString(`</cols><sheetData><row r="1">`)
	for _, c := range columns {
		writeText(&b, styleHeader, c.name)
	}
	b.WriteString(`</row>`)
	return b.String()
}

// sheetPath is where the nth sheet is, counted from 1, within the folder xl.
func sheetPath(n int) string { return fmt.Sprintf("worksheets/sheet%d.xml", n) }

// part is a file in the archive.
type part struct {
	path    string
	content string
}

// workbookParts are all the parts but the sheets.
func workbookParts(name string, sheets int) []part {
	return []part{
		{"xl/styles.xml", stylesXML()},
		{"xl/workbook.xml", workbookXML(name, sheets)},
		{"xl/_rels/workbook.xml.rels", workbookRelationshipsXML(sheets)},
		{"_rels/.rels", relationshipsXML(relationship("workbook", "officeDocument", "xl/workbook.xml"))},
		{"[Content_Types].xml", contentTypesXML(sheets)},
	}
}

// workbookXML names the sheets "orders", "orders 2" and so on.
func workbookXML(name string, sheets int) string {
	var b strings.Builder
	b.WriteString(xml.Header + `<workbook xmlns="` + spreadsheetNamespace + `" xmlns:r="` + relationshipTypes + `">`)
	b.WriteString(`<bookViews><workbookView/></bookViews><sheets>`)
	for n := 1; n <= sheets; n++ {
		title := name
		if n > 1 {
			title = fmt.Sprintf("%s %d", name, n)
		}
		fmt.Fprintf(&b, `<sheet name="%s" sheetId="%d" r:id="sheet%d"/>`, title, n, n)
	}
	b.WriteString(`</sheets></workbook>`)
	return b.String()
}

func workbookRelationshipsXML(sheets int) string {
	all := []string{relationship("styles", "styles", "styles.xml")}
	for n := 1; n <= sheets; n++ {
		all = append(all, relationship(fmt.Sprintf("sheet%d", n), "worksheet", sheetPath(n)))
	}
	return relationshipsXML(all...)
}

func relationshipsXML(relationships ...string) string {
	return xml.Header + `<Relationships xmlns="` + relationshipsNamespace + `">` + strings.Join(relationships, "") + `</Relationships>`
}

func relationship(id, kind, target string) string {
	return fmt.Sprintf(`<Relationship Id="%s" Type="%s/%s" Target="%s"/>`, id, relationshipTypes, kind, target)
}

func contentTypesXML(sheets int) string {
	var b strings.Builder
	b.WriteString(xml.Header + `<Types xmlns="` + contentTypesNamespace + `">`)
	b.WriteString(`<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>`)
	b.WriteString(`<Default Extension="xml" ContentType="application/xml"/>`)
	b.WriteString(`<Override PartName="/xl/workbook.xml" ContentType="` + spreadsheetTypes + `.sheet.main+xml"/>`)
	b.WriteString(`<Override PartName="/xl/styles.xml" ContentType="` + spreadsheetTypes + `.styles+xml"/>`)
	for n := 1; n <= sheets; n++ {
		fmt.Fprintf(&b, `<Override PartName="/xl/%s" ContentType="%s.worksheet+xml"/>`, sheetPath(n), spreadsheetTypes)
	}
	b.WriteString(`</Types>`)
	return b.String()
}

// stylesXML lists the styles in the order of their constants. A format's code is the
// same in every locale; the reader shows it with its own decimal mark.
func stylesXML() string {
	const (
		builtInText = 49
		firstCustom = 164 // lower ids are built in
	)
	codes := []string{`yyyy\-mm\-dd\ hh:mm:ss.000&quot; UTC&quot;`, "0"}
	for decimals := 1; decimals <= maxDecimals; decimals++ {
		codes = append(codes, "0."+strings.Repeat("0", decimals))
	}

	var b strings.Builder
	b.WriteString(xml.Header + `<styleSheet xmlns="` + spreadsheetNamespace + `"><numFmts>`)
	for i, code := range codes {
		fmt.Fprintf(&b, `<numFmt numFmtId="%d" formatCode="%s"/>`, firstCustom+i, code)
	}
	b.WriteString(`</numFmts><fonts>`)
	b.WriteString(`<font><sz val="11"/><name val="Calibri"/></font>`)
	b.WriteString(`<font><b/><sz val="11"/><name val="Calibri"/></font>`)
	// Excel requires these two fills, a border and a parent style, though none is used.
	b.WriteString(`</fonts><fills><fill><patternFill patternType="none"/></fill><fill><patternFill patternType="gray125"/></fill></fills>`)
	b.WriteString(`<borders><border/></borders><cellStyleXfs><xf numFmtId="0" fontId="0"/></cellStyleXfs>`)
	b.WriteString(`<cellXfs><xf numFmtId="0" fontId="0" xfId="0"/>`)
	b.WriteString(`<xf numFmtId="0" fontId="1" xfId="0" applyFont="1"/>`)
	const formatted = `<xf numFmtId="%d" fontId="0" xfId="0" applyNumberFormat="1"/>`
	fmt.Fprintf(&b, formatted, builtInText)
	for i := range codes {
		fmt.Fprintf(&b, formatted, firstCustom+i)
	}
	b.WriteString(`</cellXfs><cellStyles><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>`)
	return b.String()
}
