package main

import (
	"archive/zip"
	"bufio"
	"database/sql"
	"encoding/base64"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"orderd/internal/db"
	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/xlsxtest"
)

// exported reads a list as CSV. The path has a query.
func exported(s *site, c apitest.Caller, path string) [][]string {
	s.Helper()
	got := c.Get(path + "&format=csv").Want(200)
	text, marked := strings.CutPrefix(got.Body, "\ufeff")
	s.equal(marked && strings.HasSuffix(text, "\r\n"), true)
	s.equal(got.Header.Get("Content-Type"), "text/csv; charset=utf-8")
	records, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	s.must(err)
	return records
}

func column(records [][]string, name string) (cells []string) {
	for _, record := range records[1:] {
		cells = append(cells, record[slices.Index(records[0], name)])
	}
	return cells
}

func TestAnExportHasEveryMemberOfOnlyTheCallersObjects(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		const metadata = `"metadata":{"é\"\n":[1.10,null,"a,b"]}`
		for path, bodies := range map[string][]string{
			"/orders":      {orderWith(metadata + `,"client_order_id":"a","limit_price":"1.5"`), orderWith(`"amount":null,"quantity":"2"`)},
			"/withdrawals": {aWithdrawal, `{"amount":"1","currency":"EUR",` + metadata + `}`},
		} {
			s.bob.Post(path, path, bodies[0]).Want(201)
			made := s.alice.Post(path, path+"1", bodies[0]).Want(201)
			s.alice.Post(path, path+"2", bodies[1]).Want(201)
			s.operator.Put("/admin"+made.Location()+"/status", `{"status":"rejected","reason":"no"}`).Want(200)

			for path, c := range map[string]apitest.Caller{path: s.alice, "/admin" + path: s.operator} {
				var want struct{ Data []map[string]json.RawMessage }
				c.Get(path).Decode(&want)
				got, used := exported(s, c, path+"?"), map[string]bool{}
				s.equal(len(got)-1, len(want.Data))
				for i, members := range want.Data {
					for name, value := range members {
						s.equal(column(got, name)[i], strings.Trim(string(value), `"`))
						used[name] = true
					}
				}
				s.equal(len(got[0]), len(used))
			}
			s.equal(len(exported(s, s.bob, path+"?")), 2)
			s.equal(len(exported(s, s.operator, "/admin"+path+"?client=unknown")), 1)
			for _, query := range []string{"format=csv&limit=1", "format=csv&cursor=", "format=xls", "format=xlsx&limit=1", "format=csv&client=bob"} {
				s.alice.Get(path+"?"+query).WantProblem(400, "invalid_request")
			}
		}
	})
}

func TestUsersTextInAnExportIsNeverAFormula(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		plain := []string{`"quoted", it's`, "two\nlines", "a\rb", "Zoë's café €", "a=1;=2", " spaced ", "'a"}
		formulas := []string{"=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t1", "\r1", "\n=1", "＝1", `=HYPERLINK("a","b")`}
		for i, text := range slices.Concat(plain, formulas) {
			made := s.alice.Post("/orders", fmt.Sprint(i), orderWith(fmt.Sprintf(`"client_order_id":"=%d"`, i))).Want(201)
			reason, _ := json.Marshal(text)
			s.operator.Put("/admin"+made.Location()+"/status", `{"status":"rejected","reason":`+string(reason)+`}`).Want(200)
			if i >= len(plain) {
				text = "'" + text
			}
			got := exported(s, s.alice, "/orders?")
			s.equal(column(got, "reason")[0], text)
			s.equal(column(got, "client_order_id")[0], fmt.Sprint("'=", i))
		}
	})
}

// stalledExport starts an export far larger than the buffers on its way, and reads
// only the header.
func stalledExport(s *site, format, protocol string) *http.Response {
	apitest.SkipIfShort(s.T)
	noise := rand.NewChaCha8([32]byte{}) // which a workbook cannot compress
	s.store(250, "alice", func(o *order) {
		data := make([]byte, 45_000)
		_, _ = noise.Read(data)
		o.Metadata = db.JSON(`{"a":"` + base64.StdEncoding.EncodeToString(data) + `"}`)
	})
	conn, err := net.Dial("tcp", strings.TrimPrefix(s.alice.URL, "http://"))
	s.must(err)
	s.Cleanup(func() { _ = conn.Close() })
	s.must(conn.(*net.TCPConn).SetReadBuffer(256 << 10))
	fmt.Fprintf(conn, "GET /orders?format=%s %s\r\nHost: orderd\r\nAuthorization: Bearer %s\r\n\r\n", format, protocol, s.alice.Token)
	res, err := http.ReadResponse(bufio.NewReader(conn), nil)
	s.must(err)
	return res
}

func TestASlowExportHoldsNothingOfTheDatabase(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		res := stalledExport(s, "csv", "HTTP/1.1")
		defer res.Body.Close()
		s.alice.Post("/orders", "meanwhile", anOrder).Want(201)
		if !s.onPostgres() {
			other, err := sql.Open("sqlite", s.database)
			s.must(err)
			defer other.Close()
			apitest.Eventually(s.T, "no reader keeps the WAL from being emptied", func() bool {
				var busy int
				return other.QueryRow(`PRAGMA wal_checkpoint(TRUNCATE)`).Scan(&busy, new(int), new(int)) == nil && busy == 0
			})
		}
		text, err := io.ReadAll(res.Body)
		s.must(err)
		s.equal(strings.Count(string(text), "\r\n"), 1+250)
	})
}

func TestAnExportThatBreaksOffCannotPassForAWholeOne(t *testing.T) {
	for name, fault := range map[string]func(*site){
		"the database fails": func(s *site) { s.exec(`ALTER TABLE orders RENAME TO gone`) },
		"the token is revoked": func(s *site) {
			s.exec(`DELETE FROM tokens`)
			s.advance(time.Second)
		},
	} {
		t.Run(name, func(t *testing.T) {
			onEachDatabase(t, func(s *site) {
				res := stalledExport(s, "csv", "HTTP/1.1")
				defer res.Body.Close()
				fault(s)
				text, err := io.ReadAll(res.Body)
				s.equal(err, io.ErrUnexpectedEOF)
				_, err = csv.NewReader(strings.NewReader(string(text))).ReadAll()
				s.equal(errors.Is(err, csv.ErrQuote) && strings.Contains(string(text), "\r\n\"INCOMPLETE"), true)
				apitest.Eventually(s.T, "the failure is logged", func() bool { return strings.Contains(s.log.String(), `"outcome":"failed"`) })
			})
		})
	}
}

func TestAWorkbookStreamsAndOneThatBreaksOffCannotBeOpened(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		res := stalledExport(s, "xlsx", "HTTP/1.1")
		defer res.Body.Close()
		s.exec(`ALTER TABLE orders RENAME TO gone`)
		file, err := io.ReadAll(res.Body)
		s.equal(err, io.ErrUnexpectedEOF)
		_, err = xlsxtest.Read(file)
		s.equal(err, zip.ErrFormat)
	})
}

func TestAWorkbookHasTheRowsOfTheCSVInTypedCells(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		s.alice.Post("/orders", "a", orderWith(`"client_order_id":"007","amount":"25.5","currency":"KWD","limit_price":"1.5"`)).Want(201)
		s.alice.Post("/orders", "b", orderWith(`"client_order_id":"=1","amount":null,"quantity":"1.125","metadata":{"a":"\u0001<"}`)).Want(201)
		s.bob.Post("/orders", "c", anOrder).Want(201)
		s.alice.Post("/withdrawals", "d", aWithdrawal).Want(201)

		lists := map[string]apitest.Caller{"/orders": s.alice, "/withdrawals": s.alice, "/admin/orders": s.operator, "/admin/withdrawals": s.operator}
		for path, c := range lists {
			got := c.Get(path + "?format=xlsx").Want(200)
			s.equal(got.Header.Get("Content-Disposition"), `attachment; filename="`+strings.TrimPrefix(path[1:], "admin/")+`.xlsx"`)
			sheets, err := xlsxtest.Read([]byte(got.Body))
			s.must(err)
			records := exported(s, c, path+"?")
			s.equal(len(sheets[0].Rows), len(records))
			for i, row := range sheets[0].Rows[1:] {
				s.equal(len(row), len(records[0]))
				for j, cell := range row {
					wantCell(s, records[0][j], cell, strings.TrimPrefix(records[i+1][j], "'"))
				}
			}
		}
	})
}

// wantCell checks that a cell has its column's type, and the value that text spells.
func wantCell(s *site, column string, cell xlsxtest.Cell, text string) {
	s.Helper()
	switch column {
	case "created_at", "updated_at":
		days, err := strconv.ParseFloat(cell.Value, 64)
		s.must(err)
		at := time.Date(1899, 12, 30, 0, 0, 0, 0, time.UTC).Add(time.Duration(days * 24 * float64(time.Hour)))
		s.equal(db.Time(at.Round(time.Millisecond).UnixMilli()).RFC3339(), text)
		s.equal(cell.IsNumber, true)
	case "amount", "quantity", "limit_price":
		s.equal(cell, xlsxtest.Cell{Value: text, IsNumber: text != ""})
	default:
		s.equal(cell, xlsxtest.Cell{Value: text})
	}
}

func TestAnExportIsRefusedWhereItsEndCannotBeShown(t *testing.T) {
	onEachDatabase(t, func(s *site) {
		res := stalledExport(s, "csv", "HTTP/1.0")
		defer res.Body.Close()
		s.equal(strings.Contains(apitest.Read(s.T, res, nil).WantProblem(400, "invalid_request").Field("detail"), "HTTP/1.1"), true)
	})
}
