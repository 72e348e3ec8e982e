//go:build unix

package e2e

import (
	"encoding/json"
	"os"
	"testing"
)

func TestCheckPassesOnOrderdAndLeavesNothing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	cmd := orderd(t, "check", "--json")
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "TMPDIR="+dir)
	got := output(t, cmd)
	var report struct{ Results []struct{ Verdict string } }
	if err := json.Unmarshal([]byte(got), &report); err != nil || len(report.Results) != 12 {
		t.Fatalf("got %s, %v", got, err)
	}
	for _, r := range report.Results {
		if r.Verdict != "pass" {
			t.Fatal(got)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}
