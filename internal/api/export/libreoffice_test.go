package export

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"orderd/internal/testutil/apitest"
)

// libreOffice is LibreOffice with a profile of its own, set to a locale.
type libreOffice struct {
	t   *testing.T
	dir string
}

func newLibreOffice(t *testing.T, locale string) libreOffice {
	apitest.SkipIfShort(t)
	apitest.NeedProgram(t, "soffice")
	t.Parallel()
	const settings = `<oor:items xmlns:oor="http://openoffice.org/2001/registry">
		<item oor:path="/org.openoffice.Setup/L10N">
			<prop oor:name="ooSetupSystemLocale" oor:op="fuse"><value>%s</value></prop>
		</item></oor:items>`
	office := libreOffice{t: t, dir: t.TempDir()}
	must(t, os.MkdirAll(filepath.Join(office.dir, "profile", "user"), 0o700))
	office.save("profile/user/registrymodifications.xcu", fmt.Appendf(nil, settings, locale))
	return office
}

func (o libreOffice) save(name string, content []byte) {
	must(o.t, os.WriteFile(filepath.Join(o.dir, name), content, 0o600))
}

// convert opens workbooks, and saves what each sheet shows as WORKBOOK-SHEET.csv.
// Just the text cells are in quotes there.
func (o libreOffice) convert(workbooks ...string) {
	// The options: commas, quotes, UTF-8, quote all text, as shown, no formulas, every sheet.
	const filter = "csv:Text - txt - csv (StarCalc):44,34,76,1,,0,true,true,true,false,false,-1"
	args := []string{"-env:UserInstallation=file://" + filepath.ToSlash(o.dir) + "/profile", "--headless", "--convert-to", filter}
	cmd := exec.Command("soffice", append(args, workbooks...)...)
	cmd.Dir = o.dir
	if out, err := cmd.CombinedOutput(); err != nil {
		o.t.Fatalf("soffice: %v: %s", err, out)
	}
}

func (o libreOffice) read(name string) string {
	text, err := os.ReadFile(filepath.Join(o.dir, name))
	must(o.t, err)
	return string(text)
}

func TestLibreOfficeShowsTheSameValuesInEnglishAndGerman(t *testing.T) {
	for locale, decimalMark := range map[string]string{"en-US": ".", "de-DE": ","} {
		t.Run(locale, func(t *testing.T) {
			office := newLibreOffice(t, locale)
			// A number is shown with the locale's mark, which proves that it is not text.
			shown := func(number string) string {
				if decimalMark == "," && strings.Contains(number, ".") {
					return `"` + strings.Replace(number, ".", ",", 1) + `"`
				}
				return number
			}
			quoted := func(text string) string { return `"` + strings.ReplaceAll(text, `"`, `""`) + `"` }

			type cell struct{ column, value, want string }
			cells := []cell{
				{"quantity", "1.125", shown("1.125")},
				{"quantity", "0.00000001", shown("0.00000001")},
				{"amount", "25.500", shown("25.500")},
				{"amount", "1000", "1000"},
				{"amount", "1234567890123.45", shown("1234567890123.45")},
				{"amount", "999999999999999", "999999999999999"},
				{"amount", "12345678901234.56", quoted("12345678901234.56")},
				{"limit_price", "999999999999999.99999999", quoted("999999999999999.99999999")},
				{"created_at", "2026-04-03T23:59:59.999Z", shown("2026-04-03 23:59:59.999 UTC")},
				{"created_at", "1970-01-01T00:00:00.001Z", shown("1970-01-01 00:00:00.001 UTC")},
				{"created_at", "1899-01-01T00:00:00.000Z", quoted("1899-01-01T00:00:00.000Z")},
			}
			for _, text := range awkwardTexts() {
				cells = append(cells, cell{"reason", text, quoted(text)})
			}
			columns := []string{"id", "quantity", "amount", "limit_price", "created_at", "reason"}
			want := `"id","quantity","amount","limit_price","created_at","reason"` + "\n"
			var objects []object
			for _, c := range cells {
				objects = append(objects, object{"id": "007", c.column: c.value})
				row := []string{`"007"`, "", "", "", "", ""}
				row[slices.Index(columns, c.column)] = c.want
				want += strings.Join(row, ",") + "\n"
			}
			office.save("cells.xlsx", encode(t, XLSX(), tableOf(t, columns, objects...)))
			office.convert("cells.xlsx")

			gotLines := strings.Split(office.read("cells-orders.csv"), "\n")
			wantLines := strings.Split(want, "\n")
			if len(gotLines) != len(wantLines) {
				t.Fatalf("got %q\nwant %q", gotLines, wantLines)
			}
			for i := range wantLines {
				if gotLines[i] != wantLines[i] {
					t.Errorf("line %d: got %q, want %q", i+1, gotLines[i], wantLines[i])
				}
			}
		})
	}
}

func TestLibreOfficeOpensEverySheetAndNoWorkbookThatBrokeOff(t *testing.T) {
	office := newLibreOffice(t, "en-US")
	long := strings.Repeat("x", 65_000)
	table := tableOf(t, []string{"id", "metadata"}, object{"id": "a"}, object{"id": "b"}, object{"id": "c", "metadata": long})
	whole := encode(t, xlsxFormat(3), table)
	office.save("whole.xlsx", whole)
	everyRow, _, _ := bytes.Cut(whole, []byte("xl/styles.xml"))
	office.save("broken.xlsx", everyRow)
	office.convert("whole.xlsx", "broken.xlsx")

	if got := office.read("whole-orders.csv"); got != "\"id\",\"metadata\"\n\"a\",\n\"b\",\n" {
		t.Errorf("the first sheet shows %q", got)
	}
	second, err := csv.NewReader(strings.NewReader(office.read("whole-orders 2.csv"))).ReadAll()
	must(t, err)
	if len(second) != 2 || second[0][1] != "metadata" || strings.Join(second[1], "") != "c"+long {
		t.Errorf("the second sheet shows %.40q", second)
	}
	opened, err := filepath.Glob(filepath.Join(office.dir, "broken*.csv"))
	must(t, err)
	if len(opened) > 0 {
		t.Errorf("the workbook that broke off was opened: %v", opened)
	}
}
