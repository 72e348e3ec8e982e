// Package backup sends a SQLite database's backup down a pipe, and restores one.
package backup

import (
	"context"
	"io"
	"os"
	"path/filepath"

	"orderd/internal/db/sqlite"
)

// Stream writes a backup of the database at path to w. The copy is first made and
// checked in the temporary folder, so nothing is written unless it is sound.
func Stream(ctx context.Context, path string, w io.Writer) error {
	dir, err := os.MkdirTemp("", "orderd-backup-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	copied := filepath.Join(dir, "backup.db")
	if err := sqlite.Backup(ctx, path, copied); err != nil {
		return err
	}
	f, err := os.Open(copied)
	if err != nil {
		return err
	}
	defer f.Close()
	// Unix lets an open file be removed. Doing so now means that a kill leaves no copy behind.
	_ = os.RemoveAll(dir)
	return copyContext(ctx, w, f)
}

// copyContext is io.Copy, but does not wait for a stalled pipe once ctx has ended.
func copyContext(ctx context.Context, w io.Writer, r io.Reader) error {
	done := make(chan error, 1)
	go func() {
		_, err := io.Copy(w, r)
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
