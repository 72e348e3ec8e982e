package backup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"orderd/internal/db"
	"orderd/internal/db/sqlite"
	"orderd/internal/db/sqlite/fileguard"
	"orderd/internal/host"
)

// Restored is what a restore has done.
type Restored struct {
	Newest db.Time // the last time of which the backup knows
	Aside  string  // the folder that has the old files, or "" if there were none
}

// Restore replaces the database at path with the backup in the file from, or in
// stdin if that is "-". It changes nothing until it has checked its own copy.
func Restore(ctx context.Context, path, from string, stdin io.Reader) (r Restored, _ error) {
	file, release, err := fileguard.Seize(path)
	if err != nil {
		return r, fmt.Errorf("restore %s: %w", path, err)
	}
	defer release()
	staged := filepath.Join(filepath.Dir(file), ".orderd-"+rand.Text()+".partial")
	defer os.Remove(staged)
	if err := stage(ctx, staged, from, stdin); err != nil {
		return r, fmt.Errorf("%w; nothing was changed", err)
	}
	if r.Newest, err = sqlite.Verify(staged); err != nil {
		return r, fmt.Errorf("the backup is damaged or cannot be used: %w; nothing was changed", err)
	}
	if err := ctx.Err(); err != nil {
		return r, err
	}
	keepOwner(staged, file)
	var steps []func() error
	r.Aside, steps = plan(file, staged)
	for _, step := range steps {
		if err := step(); err != nil {
			return r, fmt.Errorf("%w; put that right, and run orderd restore again", err)
		}
	}
	return r, nil
}

// stage copies the backup to the database's disk.
func stage(ctx context.Context, staged, from string, source io.Reader) error {
	if from != "-" {
		// The old files of a restore may have a WAL, which is beside the file and not beside a link to it.
		if file, err := filepath.EvalSymlinks(from); err == nil && fileguard.Size(file+"-wal") > 0 {
			return sqlite.Backup(ctx, from, staged)
		}
		f, err := os.Open(from)
		if err != nil {
			return err
		}
		defer f.Close()
		source = f
	}
	return host.CreatePrivate(staged, func(scratch string) error {
		f, err := os.OpenFile(scratch, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(pour(ctx, f, source), f.Close())
	})
}

// plan lists the steps of the swap. Between any two, a start finds the old
// database, the new one, or the file for which it refuses.
func plan(file, staged string) (aside string, steps []func() error) {
	dir, marker := filepath.Dir(file), file+fileguard.Restoring
	old := slices.DeleteFunc([]string{file, file + "-wal", file + "-shm", file + "-journal"}, func(name string) bool { return !exists(name) })
	in := func(folder, name string) string { return filepath.Join(folder, filepath.Base(name)) }
	numbered := func(n int) string { return fmt.Sprintf("%s.before-restore-%d", file, n) }
	n := 1
	for exists(numbered(n)) {
		n++
	}
	// A restore that broke off has part of the old files, which belong together.
	if last := numbered(n - 1); exists(marker) && exists(last) && !slices.ContainsFunc(old, func(name string) bool { return exists(in(last, name)) }) {
		aside = last
	} else if len(old) > 0 {
		aside = numbered(n)
		steps = append(steps, func() error {
			defer keepOwner(aside, file)
			return os.Mkdir(aside, 0o700)
		})
	}
	move := func(from, to string) {
		steps = append(steps, func() error {
			if err := os.Rename(from, to); err != nil {
				return err
			}
			return errors.Join(host.SyncFolder(filepath.Dir(to)), host.SyncFolder(dir))
		})
	}
	move(staged, marker)
	for _, name := range old {
		move(name, in(aside, name))
	}
	move(marker, file)
	return aside, steps
}

func exists(name string) bool {
	_, err := os.Lstat(name)
	return err == nil
}
