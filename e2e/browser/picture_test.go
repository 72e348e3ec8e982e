//go:build unix

package browser

import (
	"bytes"
	"flag"
	"fmt"
	"image"
	"image/color"
	"image/draw"
	"image/png"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"orderd/internal/testutil/apitest"
)

var pictures = flag.String("pictures", "", "write the manual's pictures into this `folder`")

// newPictureTab is a tab of the given size, in light colours.
func newPictureTab(t *testing.T, width, height int64) tab {
	if *pictures == "" {
		t.Skip("scripts/picture runs this")
	}
	b := newTab(t)
	b.do(chromedp.EmulateViewport(width, height, chromedp.EmulateScale(1.5)))
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: "light"}},
	})
	must(t, err)
	return b
}

func TestPictureOfARace(t *testing.T) {
	b := newPictureTab(t, 1320, 802)
	// A quick server can answer before the rivals have left, which shows less.
	for try := 0; try < 10 && !strings.Contains(b.text(".legend"), "rivals, 5 had left"); try++ {
		b.open(demo(t).link)
		b.play("race", "Rule 5", 12, 1)
		b.see(".legend", "the winner")
	}
	b.savePicture("race.png")
}

func TestPictureOfTheDesk(t *testing.T) {
	b := newPictureTab(t, 1320, 802)
	b.liveIn("Europe/Berlin")
	s := serve(t)
	placeADaysOrders(s)
	s.ops.Put("/admin/instruments/DE0007164600", `{"tradable":false}`).Want(200)
	b.operate(s)
	b.press(`#days [value="0"]`)
	b.see("#totals-note", "Totals as of")
	b.see("#gates", "closed")
	b.see("#chart", "watched")
	b.savePicture("desk.png")
}

// placeADaysOrders places the same 140 orders each time, and decides most of them.
func placeADaysOrders(s *server) {
	r := rand.New(rand.NewPCG(1, 2))
	instruments := []string{"US0378331005", "IE00B4L5Y983", "DE0007164600", "NL0010273215"}
	for i := range 140 {
		client := []apitest.Caller{s.alice, s.bob}[r.IntN(2)]
		side := []string{"buy", "buy", "sell"}[r.IntN(3)]
		size := fmt.Sprintf(`"amount":"%d.%02d"`, 50+r.IntN(9000), 25*r.IntN(4))
		if r.IntN(12) == 0 {
			size = fmt.Sprintf(`"quantity":"%d"`, 2+r.IntN(40))
		}
		body := fmt.Sprintf(`{"instrument":%q,"side":%q,"currency":"EUR",%s}`, instruments[r.IntN(len(instruments))], side, size)
		id := place(client, strconv.Itoa(i), body)
		switch fate := r.IntN(20); {
		case i >= 137 || fate == 0: // stays new
		case fate == 1:
			s.move(id, "rejected")
		case fate == 2:
			client.Post("/orders/"+id+"/cancel", "cancel "+id, "").Want(200)
		case fate < 6:
			s.move(id, "accepted")
		default:
			s.move(id, "accepted", "filled")
		}
	}
}

func (b tab) savePicture(name string) {
	shot, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
	must(b.t, err)
	full, err := png.Decode(bytes.NewReader(shot))
	must(b.t, err)
	var small bytes.Buffer
	must(b.t, (&png.Encoder{CompressionLevel: png.BestCompression}).Encode(&small, paletted(full)))
	must(b.t, os.WriteFile(filepath.Join(*pictures, name), small.Bytes(), 0o644))
}

// paletted keeps an image's 256 commonest colours, which makes its file far smaller.
func paletted(full image.Image) image.Image {
	uses := map[color.Color]int{}
	for y := range full.Bounds().Dy() {
		for x := range full.Bounds().Dx() {
			uses[full.At(x, y)]++
		}
	}
	colours := slices.SortedFunc(maps.Keys(uses), func(a, b color.Color) int { return uses[b] - uses[a] })
	small := image.NewPaletted(full.Bounds(), colours[:min(256, len(colours))])
	draw.Draw(small, full.Bounds(), full, image.Point{}, draw.Src)
	return small
}
