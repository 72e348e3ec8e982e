//go:build unix

package browser

import (
	"database/sql"
	"encoding/csv"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	_ "modernc.org/sqlite"

	"orderd/internal/testutil/apitest"
	"orderd/internal/testutil/xlsxtest"
)

// liveIn puts the tab in a time zone.
func (b tab) liveIn(zone string) {
	set := func(zone string) {
		_, err := chromedp.Call(b.ctx, emulation.SetTimezoneOverride, emulation.SetTimezoneOverrideParams{TimezoneID: zone})
		must(b.t, err)
	}
	set(zone)
	b.t.Cleanup(func() { set("") })
}

// liveFarFromMidnight puts the tab in a zone other than UTC whose day will not end
// during the test, and returns the start of that day.
func (b tab) liveFarFromMidnight() time.Time {
	hours := 12 - time.Now().UTC().Hour()
	if hours == 0 {
		hours = 1
	}
	b.liveIn(fmt.Sprintf("Etc/GMT%+d", -hours))
	zone := time.FixedZone("", hours*3600)
	year, month, day := time.Now().In(zone).Date()
	return time.Date(year, month, day, 0, 0, 0, 0, zone)
}

// through serves the server, with each answer's body passed through edit.
func (s *server) through(edit func(r *http.Request, body io.Reader) io.Reader) string {
	target, err := url.Parse(s.url)
	must(s.t, err)
	front := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite:       func(r *httputil.ProxyRequest) { r.SetURL(target) },
		FlushInterval: -1,
		ErrorLog:      log.New(io.Discard, "", 0),
		ModifyResponse: func(r *http.Response) error {
			r.Header.Del("Content-Length")
			r.Body = struct {
				io.Reader
				io.Closer
			}{edit(r.Request, r.Body), r.Body}
			return nil
		},
	})
	s.t.Cleanup(func() { closeNow(front) })
	return front.URL
}

func TestOperatorChoosesADayAndDownloadsIt(t *testing.T) {
	b := newTab(t)
	s, today, folder := serve(t), b.liveFarFromMidnight(), t.TempDir()
	_, err := chromedp.CallBrowser(b.ctx, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{Behavior: "allow", DownloadPath: folder})
	must(t, err)
	file, err := sql.Open("sqlite", s.db+"?_pragma=busy_timeout(60000)")
	must(t, err)
	defer file.Close()
	placeAt := func(c apitest.Caller, at time.Time) string {
		id := place(c, fmt.Sprint(at.UnixMilli()), awkwardOrder)
		_, err := file.Exec(`UPDATE orders SET created_at = ? WHERE id = ?`, at.UnixMilli(), id)
		must(t, err)
		return id
	}
	yesterday := today.AddDate(0, 0, -1)
	earlier, first := placeAt(s.alice, yesterday.Add(-time.Millisecond)), placeAt(s.alice, yesterday)
	last, todays := placeAt(s.bob, today.Add(-time.Millisecond)), placeAt(s.alice, today)

	var cut atomic.Bool
	b.open(s.through(func(r *http.Request, body io.Reader) io.Reader {
		if r.URL.Query().Has("format") && cut.Load() {
			return io.MultiReader(body, iotest.ErrReader(io.ErrUnexpectedEOF))
		}
		return body
	}) + "/#operator=" + s.ops.Token)
	b.wantRows(todays, last, first, earlier)
	b.press(`#days [value="0"]`)
	b.wantRows(todays)
	b.press(`#days [value="-1"]`)
	b.wantRows(last, first)
	day := yesterday.Format(time.DateOnly)
	b.see("td.when", day+" 23:59 "+day+" 00:00")
	b.see("#days [aria-pressed=true]", "Yesterday")

	b.choose("#client", "alice")
	b.wantRows(first)
	cut.Store(true)
	b.press("#download")
	b.see("#notice", "broke off. Nothing was saved")
	cut.Store(false)
	downloaded := func(button, extension string) []byte {
		t.Helper()
		b.press(button)
		var content []byte
		b.until("the file is saved", func() bool {
			content, _ = os.ReadFile(filepath.Join(folder, "orders-alice-"+day+extension))
			return len(content) > 0
		})
		return content
	}
	sheets, err := xlsxtest.Read(downloaded("#download", ".xlsx"))
	must(t, err)
	want(t, "rows", len(sheets[0].Rows), 2)
	cells := sheets[0].Rows[1]
	want(t, "the first cell", cells[0].Value, first)
	want(t, "the last cell", cells[len(cells)-1].Value, metadata)

	text := downloaded("#download-csv", ".csv")
	records, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
	must(t, err)
	want(t, "records", len(records), 2)
	want(t, "the first column", records[0][0]+" "+records[1][0], "\ufeffid "+first)
	want(t, "the metadata", records[1][len(records[1])-1], metadata)
	saved, err := os.ReadDir(folder)
	must(t, err)
	want(t, "files", len(saved), 2)

	b.choose("#first-day", "")
	b.wantRows(first, earlier)
	b.count("#days [aria-pressed=true]", 0)
	b.press(`#days [value=""]`)
	b.wantRows(todays, first, earlier)
	b.do(chromedp.EmulateViewport(360, 740))
	b.wantNoSidewaysScroll()
}

func TestWhatWasClosedEarlierIsListedAndCanBeOpened(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	s.ops.Put("/admin/instruments/US0378331005", `{"tradable":false}`).Want(200)
	s.ops.Put("/admin/accounts/bob", `{"open":false}`).Want(200)
	b.operate(s)
	b.see("#gates", "Account bob closed Open Instrument US0378331005 closed Open")
	b.press(`[data-path="admin/instruments/US0378331005"] button`)
	b.see("#gates", "US0378331005 open")
	place(s.alice, "a", apitest.Order)
	s.ops.Put("/admin/accounts/bob", `{"open":true}`).Want(200)
	b.count("#gates li", 1) // the one that was pressed stays
}

func TestPageShowsAShortDiskAndChartsOnlyWhatItHasWatched(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	place(s.alice, "a", apitest.Order)
	var room atomic.Int64
	gauge := regexp.MustCompile(`(?m)^(orderd_disk_room_bytes) .*$`)
	b.open(s.through(func(r *http.Request, body io.Reader) io.Reader {
		if r.URL.Path != "/metrics" {
			return body
		}
		text, _ := io.ReadAll(body)
		return strings.NewReader(gauge.ReplaceAllString(string(text), fmt.Sprint("$1 ", room.Load())))
	}) + "/#operator=" + s.ops.Token)
	b.see("#disk", "The disk is full")
	room.Store(3 << 20)
	b.see("#disk", "short of room", "3 MiB")
	room.Store(1 << 30)
	b.count("#disk", 0)

	b.see(".series b", "1 0 0")
	b.see("#chart", "None in the", "s watched so far")
	b.count(".bars span", 0)
}

func TestDestinationShowsItsWarningAndThatItIsPaused(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	portal := apitest.Listen(t, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<!doctype html><html><body>Please log in</body></html>")
	})
	s.command("destination", "add", "hq", portal)
	place(s.alice, "a", apitest.Order)
	b.operate(s)
	b.see(".destination .warning", "--expect")
	s.command("destination", "pause", "hq")
	b.see(".destination .badge", "paused")
	b.see(".destination", "orderd destination resume hq")
}
