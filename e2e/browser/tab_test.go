//go:build unix

package browser

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"

	"orderd/internal/testutil/apitest"
)

const patience = time.Minute // only a failing test waits for so long

var closeChromium = func() {}

// chromium starts the one browser that all tests share.
var chromium = sync.OnceValues(func() (context.Context, error) {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(findChromium()), chromedp.StartTimeout(patience),
		chromedp.DisableGPU, chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		// Without these, every visit starts a process and keeps the last page alive.
		chromedp.Flag("disable-site-isolation-trials", true), chromedp.Flag("process-per-site", true),
		chromedp.Flag("disable-features", "Translate,BackForwardCache,RenderDocument,SpareRendererForSitePerProcess,WebUIOmniboxPopup,WebUIOmniboxAimPopup"),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0)) // it does not start as root otherwise
	allocator, stop := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, _ := chromedp.NewContext(allocator)
	closeChromium = func() { _ = chromedp.Cancel(ctx); stop() }
	return ctx, chromedp.Do(ctx)
})

func findChromium() string {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	return ""
}

// tab is a browser tab. An exception in it, or a breach of the page's policy,
// fails the test.
type tab struct {
	t   *testing.T
	ctx context.Context
}

// spareTabs are used again, since opening one takes longer than most tests.
var spareTabs = make(chan context.Context, 64)

func newTab(t *testing.T) tab {
	apitest.SkipIfShort(t)
	if findChromium() == "" {
		if os.Getenv("ORDERD_TEST_TOOLS_REQUIRED") != "" {
			t.Fatal("chromium is not on PATH")
		}
		t.Skip("chromium is not on PATH")
	}
	t.Parallel()
	go func() { _, _ = build() }() // while the browser starts
	browser, err := chromium()
	must(t, err)
	b := tab{t: t}
	select {
	case b.ctx = <-spareTabs:
	default:
		b.ctx, _ = chromedp.NewContext(browser, chromedp.WithNewWindow(true))
	}
	b.do(chromedp.EmulateViewport(1280, 800))
	_, err = chromedp.Call(b.ctx, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true})
	must(t, err)
	b.watchConsole()
	t.Cleanup(func() {
		eval[bool](b, `{ if (location.protocol === "http:") sessionStorage.clear(); true }`)
		b.do(chromedp.MouseEvent(input.DispatchMouseEventTypeMouseMoved, 0, 0), chromedp.Navigate("about:blank"))
		spareTabs <- b.ctx
	})
	return b
}

func (b tab) watchConsole() {
	ctx, stop := context.WithCancel(b.ctx)
	messages := chromedp.Console(ctx)
	var reading sync.WaitGroup
	reading.Go(func() {
		for m, err := range messages {
			if err != nil {
				return
			}
			if m.IsException() || m.Source == "security" {
				b.t.Errorf("the console says: %v", m)
			}
		}
	})
	b.t.Cleanup(func() { stop(); reading.Wait() })
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	must(b.t, chromedp.Do(b.ctx, steps...))
}

func (b tab) open(url string) {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
}

// eval runs JavaScript, in which each %s is one of args as a string.
func eval[T any](b tab, script string, args ...string) T {
	b.t.Helper()
	literals := make([]any, len(args))
	for i, arg := range args {
		literals[i], _ = json.Marshal(arg)
	}
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(script, literals...), chromedp.EvalAwaitPromise))
	must(b.t, err)
	return result
}

func (b tab) until(what string, holds func() bool) {
	b.t.Helper()
	for start := time.Now(); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Since(start) > patience {
			b.t.Fatalf("gave up waiting until %s; the page shows:\n%s", what, b.text("body"))
		}
	}
}

// text is what can be seen of the elements that match, a line for each.
func (b tab) text(selector string) string {
	b.t.Helper()
	return eval[string](b, `[...document.querySelectorAll(%s)].filter(e => e.checkVisibility()).map(e => e.innerText).join("\n")`, selector)
}

// see waits until the elements show all the parts, with white space as one space.
func (b tab) see(selector string, parts ...string) {
	b.t.Helper()
	for _, part := range parts {
		b.until(fmt.Sprintf("%s shows %q", selector, part), func() bool {
			return strings.Contains(strings.Join(strings.Fields(b.text(selector)), " "), part)
		})
	}
}

// count waits until just n elements match and can be seen.
func (b tab) count(selector string, n int) {
	b.t.Helper()
	b.until(fmt.Sprintf("there are %d of %s", n, selector), func() bool {
		return eval[int](b, `[...document.querySelectorAll(%s)].filter(e => e.checkVisibility()).length`, selector) == n
	})
}

func (b tab) value(selector string) string {
	b.t.Helper()
	return eval[string](b, `document.querySelector(%s).value`, selector)
}

// point moves the mouse to an element once that is enabled and uncovered.
func (b tab) point(selector string) (x, y float64) {
	b.t.Helper()
	const find = `{
		const e = document.querySelector(%s);
		e?.scrollIntoView({block: "nearest"});
		const r = e?.getBoundingClientRect(), at = r ? [r.x + r.width / 2, r.y + r.height / 2] : [];
		e && !e.disabled && e.ariaDisabled !== "true" && e.contains(document.elementFromPoint(...at)) ? at : [];
	}`
	b.until(selector+" can be pressed", func() bool {
		at := eval[[]float64](b, find, selector)
		if len(at) == 0 {
			return false
		}
		x, y = at[0], at[1]
		b.do(chromedp.MouseEvent(input.DispatchMouseEventTypeMouseMoved, x, y))
		return eval[bool](b, `document.querySelector(%s)?.matches(":hover") ?? false`, selector)
	})
	return x, y
}

// press clicks with the mouse. The page is live, and may move between aim and
// click; a click that misses is swallowed, and made again.
func (b tab) press(selector string) {
	b.t.Helper()
	b.until("a click lands on "+selector, func() bool {
		x, y := b.point(selector)
		eval[bool](b, `{
			window.missed = true;
			window.guard = e => {
				if (window.missed = !e.target.closest(%s)) { e.preventDefault(); e.stopPropagation() }
				removeEventListener("click", guard, true);
			};
			addEventListener("click", guard, true);
			true;
		}`, selector)
		b.do(chromedp.MouseClickXY(x, y))
		return eval[bool](b, `removeEventListener("click", window.guard, true), !window.missed`)
	})
}

// write replaces a field's text, as pasting does.
func (b tab) write(selector, text string) {
	b.t.Helper()
	b.count(selector, 1)
	eval[bool](b, `{ const e = document.querySelector(%s); e.focus(); e.select(); document.execCommand("insertText", false, %s) }`, selector, text)
}

func (b tab) choose(selector, value string) {
	b.t.Helper()
	eval[bool](b, `{ const e = document.querySelector(%s); e.value = %s; e.dispatchEvent(new Event("change")) }`, selector, value)
}

// play presses a situation's button, and waits for its verdict and the tally.
func (b tab) play(situation, verdict string, sent, made int) {
	b.t.Helper()
	b.press("#do-" + situation)
	b.played(verdict, sent, made)
}

func (b tab) played(verdict string, sent, made int) {
	b.t.Helper()
	b.see("#view-try[aria-busy=false] #verdict", verdict)
	want(b.t, "requests sent and orders made", b.text("#sent, #made"), fmt.Sprintf("%d\n%d", sent, made))
}

// wantNoMarkup ends the test if users' text has become elements, or has run.
func (b tab) wantNoMarkup() {
	b.t.Helper()
	want(b.t, "elements from users' text", eval[int](b, `document.querySelectorAll("body script, img[src=x]").length`), 0)
	want(b.t, "the title", eval[string](b, `document.title`), "orderd")
}

func (b tab) wantNoSidewaysScroll() {
	b.t.Helper()
	want(b.t, "pixels beyond the screen", eval[int](b, `document.documentElement.scrollWidth - document.documentElement.clientWidth`), 0)
}
