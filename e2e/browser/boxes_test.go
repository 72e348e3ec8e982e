//go:build unix

package browser

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"orderd/internal/testutil/apitest"
)

// join makes the server the office's box "north".
func (s *server) join(office *server) {
	s.t.Helper()
	file := filepath.Join(s.t.TempDir(), "box.token")
	must(s.t, os.WriteFile(file, []byte(office.command("token", "add", "--box", "north")), 0o600))
	s.command("office", "join", office.url, "--token-file", file)
}

// comeBack starts a server that was killed, and calls it on new connections.
func (s *server) comeBack() {
	s.restart()
	s.callAs(s.alice.Token, s.bob.Token, s.ops.Token)
}

func TestBoxShowsItsLinkAndLeavesDecisionsToTheOffice(t *testing.T) {
	b := newTab(t)
	office, box := serve(t), serve(t)
	own := place(box.alice, "before joining", apitest.Order)
	box.join(office)
	shared := place(box.alice, "after joining", apitest.Order)
	apitest.Eventually(t, "the order reaches the office", func() bool { return office.ops.Get("/admin/orders/"+shared).Status == 200 })

	b.operate(box)
	b.see("#office", "up to date", "This box north", "Office "+office.url, "Waiting 0 changes")
	b.count("#boxes", 0)
	b.wantRows(shared, own)
	b.wantMoves(row(own), 2)
	b.wantMoves(row(shared), 0)
	b.press(row(shared) + " .id .link")
	b.see("#detail-body", "The office decides")
	b.wantMoves("#detail", 0)
	b.press("#detail-close")
	office.move(shared, "accepted")
	b.see(row(shared)+" .status", "accepted")
	b.wantMoves(row(shared), 0)

	office.kill()
	box.alice.Post("/orders/"+shared+"/cancel", "cancel", "").Want(202)
	b.see(row(shared)+" .status", "accepted cancel requested")
	b.see("#office", "failing, 1 waiting", "Last error")
	b.do(chromedp.EmulateViewport(360, 740))
	b.wantNoSidewaysScroll()
	b.press(row(shared) + " .id .link")
	b.see("#detail-body", "Cancel pending Requested")
	b.see(".history b", "Created Accepted Cancel requested")
	b.press("#detail-close")

	office.comeBack()
	b.see(row(shared)+" .status", "cancelled")
	b.count(".note.pending", 0)
	b.see("#office", "up to date")
}

// wantMoves waits until an element offers just n changes of status.
func (b tab) wantMoves(within string, n int) {
	b.t.Helper()
	b.count(within+` .moves button[aria-disabled=false]`, n)
}

func TestDuplicateLeadsToItsOriginalOnBothEnds(t *testing.T) {
	b := newTab(t)
	office, lost, spare := serve(t), serve(t), serve(t)
	lost.join(office)
	spare.join(office)
	spare.kill()
	original := place(lost.alice, "a", referenced("A-1"))
	apitest.Eventually(t, "the order reaches the office", func() bool { return office.ops.Get("/admin/orders/"+original).Status == 200 })
	lost.kill()
	office.kill()
	spare.comeBack()
	duplicate := place(spare.alice, "a", referenced("A-1"))
	office.comeBack()

	for _, s := range []*server{office, spare} {
		b.do(chromedp.EmulateViewport(1280, 800))
		b.operate(s)
		b.see(row(duplicate)+" .status", "duplicate of …"+shortID(original))
		b.count(row(original), 1)
		b.wantMoves(row(duplicate), 0)
		b.press(row(duplicate) + " .original")
		b.see("#detail-body", "Id "+original)
		b.press("#detail-close")

		b.see(tile("duplicate"), "duplicate 1")
		b.press(tile("duplicate"))
		b.wantRows(duplicate)
		b.do(chromedp.EmulateViewport(360, 740))
		b.wantNoSidewaysScroll()
		b.press(row(duplicate) + " .id .link")
		b.see("#detail-body", "Id "+duplicate, "Duplicate of …"+shortID(original))
		want(t, "a word of lost events", strings.Contains(b.text("#detail-body"), "no longer kept"), false)
		b.press("#detail .original")
		b.see("#detail-body", "Id "+original)
	}
}

func TestOfficeListsItsBoxes(t *testing.T) {
	b := newTab(t)
	office, box := serve(t), serve(t)
	b.operate(office)
	b.see("#market", "open")
	b.count("#boxes, #office", 0)

	office.command("token", "add", "--box", "south")
	box.join(office)
	id := place(box.alice, "a", apitest.Order)
	b.see("#boxes", "1 of 2 needs attention", "south never heard", "north in touch Seen")
	b.see(row(id), "north:alice")
	place(office.alice, "a", apitest.Order)
	b.choose("#client", "north:alice")
	b.wantRows(id)
	b.see(tile("new"), "new 1")
	b.press(row(id) + " .accept")
	apitest.Eventually(t, "the decision reaches the box", func() bool { return box.alice.Get("/orders/"+id).Field("status") == "accepted" })
	b.press(row(id) + " .id .link")
	b.see("#detail-body", "Taken by the box")
}

// troubledBoxes is an answer of /admin/boxes with each thing that can be wrong.
func troubledBoxes() string {
	box := func(name string, silent time.Duration, waiting, room int, skew time.Duration) string {
		return fmt.Sprintf(`{"name":%q,"last_seen_at":%q,"version":%q,"waiting":%d,"disk_room_bytes":%d,"clock_skew_ms":%d}`,
			name, time.Now().Add(-silent).UTC().Format(time.RFC3339), markup, waiting, room, skew.Milliseconds())
	}
	return `{"data":[` + strings.Join([]string{
		box("airport", time.Minute, 0, 1<<30, 2*time.Second),
		box("bay", 10*time.Minute, 0, 1<<30, 0),
		box("city", 0, 1200, 1<<30, 0),
		box("dock", 0, 0, 3<<20, 0),
		box("east", 0, 0, 1<<30, 5*time.Minute),
		box("ferry", time.Hour, 7, 0, -3*time.Hour),
	}, ",") + `]}`
}

func TestBoxesThatNeedAttentionComeFirstAndSayWhy(t *testing.T) {
	b := newTab(t)
	s := serve(t)
	link := s.through(func(r *http.Request, body io.Reader) io.Reader {
		if r.URL.Path == "/admin/boxes" {
			return strings.NewReader(troubledBoxes())
		}
		return body
	}) + "/#operator=" + s.ops.Token
	b.do(chromedp.EmulateViewport(360, 740))
	b.open(link)
	b.see("#boxes summary", "5 of 6 need attention")
	b.count(".box", 0)
	b.press("#boxes summary")
	b.see(".box > :not(.about)", "bay silent ferry silent 7 behind disk full clock 3 h 0 min slow "+
		"city 1,200 behind dock short of disk east clock 5 min fast airport in touch")
	b.see(".box:first-child .about", "Seen 10 min ago", "1.0 GiB of room", markup)
	b.wantNoMarkup()
	b.wantNoSidewaysScroll()
}
