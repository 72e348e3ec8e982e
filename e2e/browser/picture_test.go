//go:build unix

package browser

import (
	"bytes"
	"flag"
	"image"
	"image/color"
	"image/draw"
	"image/png"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
)

var picture = flag.String("picture", "", "write the README's picture to this `file`")

func TestPictureOfARace(t *testing.T) {
	if *picture == "" {
		t.Skip("scripts/picture runs this")
	}
	b := newTab(t)
	b.do(chromedp.EmulateViewport(1320, 802, chromedp.EmulateScale(1.5)))
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: "light"}},
	})
	must(t, err)
	// A quick server can answer before the rivals have left, which shows less.
	for try := 0; try < 10 && !strings.Contains(b.text(".legend"), "rivals, 5 had left"); try++ {
		b.open(demo(t).link)
		b.play("race", "Rule 5", 12, 1)
		b.see(".legend", "the winner")
	}
	shot, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
	must(t, err)
	full, err := png.Decode(bytes.NewReader(shot))
	must(t, err)
	var small bytes.Buffer
	must(t, (&png.Encoder{CompressionLevel: png.BestCompression}).Encode(&small, paletted(full)))
	must(t, os.WriteFile(*picture, small.Bytes(), 0o644))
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
