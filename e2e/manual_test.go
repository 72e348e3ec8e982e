//go:build unix

package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// manualPages returns the path of each page of the manual.
func manualPages(t *testing.T) []string {
	pages, err := filepath.Glob("../docs/*.md")
	must(t, err)
	return append(pages, "../README.md", "../examples/README.md")
}

var codeBlock = regexp.MustCompile("(?s)```(\\w*)\n(.*?)```")

// anchors returns the name that GitHub gives each heading of a page.
func anchors(t *testing.T, page string) []string {
	var names []string
	punctuation := regexp.MustCompile(`[^\w -]`)
	for line := range strings.Lines(codeBlock.ReplaceAllString(readFile(t, page), "")) {
		if strings.HasPrefix(line, "#") {
			heading := strings.TrimSpace(punctuation.ReplaceAllString(line, ""))
			names = append(names, strings.ReplaceAll(strings.ToLower(heading), " ", "-"))
		}
	}
	return names
}

func TestTheManualsLinksResolveAndReachEveryPage(t *testing.T) {
	t.Parallel()
	link := regexp.MustCompile(`\]\(([^)#]*)#?([^)]*)\)`)
	linked := map[string]bool{"../README.md": true}
	sources, err := filepath.Glob("../*.md")
	must(t, err)
	for _, page := range append(manualPages(t), sources...) {
		for _, match := range link.FindAllStringSubmatch(codeBlock.ReplaceAllString(readFile(t, page), ""), -1) {
			path, anchor := match[1], match[2]
			if strings.HasPrefix(path, "https://") {
				continue
			}
			target := page
			if path != "" {
				target = filepath.Join(filepath.Dir(page), path)
				linked[target] = true
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && !slices.Contains(anchors(t, target), anchor) {
				t.Errorf("%s: %s has no heading %s", page, target, anchor)
			}
		}
	}
	for _, page := range manualPages(t) {
		if !linked[page] {
			t.Errorf("nothing links to %s", page)
		}
	}
}

func TestTheManualStaysShort(t *testing.T) {
	t.Parallel()
	total := 0
	for _, page := range manualPages(t) {
		words := len(strings.Fields(readFile(t, page)))
		if words > 2000 {
			t.Errorf("%s has %d words; move or leave out what is over 2,000", page, words)
		}
		total += words
	}
	if total >= 18_000 {
		t.Errorf("the manual has %d words; keep it under 18,000", total)
	}
}

func TestTheManualNamesOnlyTestsThatExist(t *testing.T) {
	t.Parallel()
	tests := output(t, shell(t, "..", `grep -rh --include='*_test.go' '^func Test' .`))
	named := output(t, shell(t, "..", `grep -ohE 'Test[A-Z][A-Za-z0-9_]+' *.md docs/*.md examples/README.md`))
	for name := range strings.FieldsSeq(named) {
		if !strings.Contains(tests, "func "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}

func TestTheExamplesPageQuotesTheGoService(t *testing.T) {
	t.Parallel()
	oneLine := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	service := oneLine(readFile(t, "../examples/go/main.go"))
	for _, code := range blocks(t, "examples/README.md", "go") {
		if !strings.Contains(service, oneLine(code)) {
			t.Errorf("examples/go/main.go lacks %s", code)
		}
	}
}
