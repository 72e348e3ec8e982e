package ui

import (
	"io/fs"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/gorilla/mux"

	"orderd/internal/problem"
	"orderd/internal/web"
)

func get(file, ifNoneMatch string) (*httptest.ResponseRecorder, error) {
	r := mux.SetURLVars(httptest.NewRequest(http.MethodGet, "/", nil), map[string]string{"file": file})
	r.Header.Set("If-None-Match", ifNoneMatch)
	w := httptest.NewRecorder()
	return w, Serve(web.NewCall(w, r, "/"))
}

func TestPageIsSmallAndNamesOnlyItsOwnFilesByRelativePaths(t *testing.T) {
	reference := regexp.MustCompile(`(?:href="|src="|from "|\burl\()([^"#)][^")]*)`)
	entries, _ := fs.ReadDir(files, "static")
	size, references := 0, 0
	for _, entry := range entries {
		body, _ := files.ReadFile("static/" + entry.Name())
		size += len(body)
		for _, match := range reference.FindAllStringSubmatch(string(body), -1) {
			references++
			name := strings.TrimPrefix(strings.TrimPrefix(match[1], "ui/"), "./")
			if _, err := get(name, ""); err != nil && name != "openapi.json" {
				t.Errorf("%s names %s: %v", entry.Name(), match[1], err)
			}
		}
	}
	if size >= 150<<10 || references == 0 {
		t.Errorf("got %d bytes and %d references, want under 150 KiB and some", size, references)
	}
}

func TestPageIsLockedDown(t *testing.T) {
	w, _ := get("", "")
	got := w.Header().Get("Content-Security-Policy")
	for _, part := range []string{"default-src 'none'", "frame-ancestors 'none'", "require-trusted-types-for 'script'"} {
		if !strings.Contains(got, part) {
			t.Errorf("the policy %q lacks %s", got, part)
		}
	}
	if strings.Contains(got, "unsafe") || w.Header().Get("Set-Cookie") != "" || w.Header().Get("X-Content-Type-Options") != "nosniff" {
		t.Errorf("got %v", w.Header())
	}
	for _, name := range []string{"nothing.js", "index.html", "..", ".", "../ui.go"} {
		if _, err := get(name, ""); !problem.Is(err) {
			t.Errorf("%s: got %v, want a problem", name, err)
		}
	}
}

func TestBrowserKeepsAFileOnlyWhileItIsTheSame(t *testing.T) {
	first, _ := get("main.js", "")
	tag := first.Header().Get("ETag")
	if got := first.Header().Get("Cache-Control"); got != "no-cache" {
		t.Errorf("got Cache-Control %q", got)
	}
	if w, _ := get("main.js", "W/"+tag); w.Code != 304 || w.Body.Len() > 0 {
		t.Errorf("the same bytes got %d", w.Code)
	}
	if w, _ := get("api.js", tag); w.Code != 200 {
		t.Errorf("other bytes got %d", w.Code)
	}
}
