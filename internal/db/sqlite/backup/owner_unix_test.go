//go:build unix

package backup

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// Root restores in a folder in which the server's user can make links.
func TestARestoreGivesAwayNothingThatALinkPointsTo(t *testing.T) {
	path, other := filepath.Join(t.TempDir(), "orderd.db"), t.TempDir()
	must(t, os.WriteFile(path, nil, 0o600))
	const owner = 65532
	if err := os.Chown(path, owner, owner); err != nil || os.Getuid() != 0 {
		t.Skip("this needs root")
	}
	aside, steps := planSwap(path, path+".staged")
	must(t, os.Symlink(other, aside))
	if steps[0]() == nil {
		t.Error("the link was taken for the new folder")
	}
	info, err := os.Stat(other)
	must(t, err)
	if info.Sys().(*syscall.Stat_t).Uid == owner {
		t.Error("the link's target has a new owner")
	}
}
