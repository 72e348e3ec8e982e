package apitest

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// Binary is for TestMain. build builds the orderd in the folder root at its first
// call, and remove deletes that.
func Binary(root string) (build func() (path string, err error), remove func()) {
	for _, variable := range os.Environ() {
		// A developer's own ORDERD_DB must not reach the tests.
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "ORDERD_") && !strings.HasPrefix(name, "ORDERD_TEST_") {
			os.Unsetenv(name)
		}
	}
	dir, err := os.MkdirTemp("", "orderd-e2e-")
	return sync.OnceValues(func() (string, error) {
		if err != nil {
			return "", err
		}
		touch(root)
		path := filepath.Join(dir, "orderd")
		if out, err := exec.Command("go", "build", "-o", path, root).CombinedOutput(); err != nil {
			return "", fmt.Errorf("%w: %s", err, out)
		}
		return path, nil
	}), func() { os.RemoveAll(dir) }
}

// OverlapWaits is for the TestMain of a package whose tests mostly wait for timers and
// other processes. It raises the default of go test -parallel, which is one test a core.
func OverlapWaits() {
	const atLeast = 6
	// m.Run parses the command line afterwards, so a -parallel that is given wins.
	_ = flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), atLeast)))
}

// SkipIfShort leaves a slow test out of go test -short.
func SkipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("too slow for -short")
	}
}

// NeedProgram skips the test if a program is not on PATH. With
// ORDERD_TEST_TOOLS_REQUIRED set, as in .ci/run, it fails the test instead.
func NeedProgram(t *testing.T, name string) {
	t.Helper()
	_, err := exec.LookPath(name)
	if err == nil {
		return
	}
	if os.Getenv("ORDERD_TEST_TOOLS_REQUIRED") != "" {
		t.Fatal(err)
	}
	t.Skip(err)
}

// touch looks at every source, since go test caches results by the files that a
// test looks at.
func touch(root string) {
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (entry.Name() == ".git" || entry.Name() == "node_modules") {
			return fs.SkipDir
		}
		_, _ = os.Stat(path)
		return nil
	})
}
