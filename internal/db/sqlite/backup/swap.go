package backup

import (
	"fmt"
	"os"
	"path/filepath"

	"orderd/internal/db/sqlite/fileguard"
	"orderd/internal/host"
)

// planSwap returns the steps that move the database's files into the folder aside, and
// staged into their place. They are a list so that a test can stop after each.
//
// A crash between any two steps is safe. While the files are being moved, the backup
// has the name of a marker, and orderd refuses to start as long as that exists.
func planSwap(database, staged string) (aside string, steps []func() error) {
	marker := database + fileguard.RestoringSuffix
	oldFiles := existingFiles(database)

	last, next := asideFolders(database)
	interrupted := exists(marker) && last != "" && !anyNameTaken(last, oldFiles)
	switch {
	case interrupted:
		aside = last // it has some of the old files already, and they belong together
	case len(oldFiles) > 0:
		aside = next
		steps = append(steps, func() error { return makeFolder(next, database) })
	}

	steps = append(steps, moveStep(staged, marker))
	for _, old := range oldFiles {
		steps = append(steps, moveStep(old, filepath.Join(aside, filepath.Base(old))))
	}
	steps = append(steps, moveStep(marker, database))
	return aside, steps
}

func existingFiles(database string) []string {
	var files []string
	for _, suffix := range []string{"", "-wal", "-shm", "-journal"} {
		if exists(database + suffix) {
			files = append(files, database+suffix)
		}
	}
	return files
}

// asideFolders returns the folder of the last restore, or "", and a name for the next.
func asideFolders(database string) (last, next string) {
	for n := 1; ; n++ {
		next = fmt.Sprintf("%s.before-restore-%d", database, n)
		if !exists(next) {
			return last, next
		}
		last = next
	}
}

// anyNameTaken says whether moving files into folder would overwrite something.
func anyNameTaken(folder string, files []string) bool {
	for _, file := range files {
		if exists(filepath.Join(folder, filepath.Base(file))) {
			return true
		}
	}
	return false
}

func makeFolder(folder, database string) error {
	if err := os.Mkdir(folder, 0o700); err != nil {
		return err
	}
	keepOwner(folder, database)
	return nil
}

// moveStep returns a step that renames a file, and syncs both folders.
func moveStep(from, to string) func() error {
	return func() error {
		if err := os.Rename(from, to); err != nil {
			return err
		}
		if err := host.SyncFolder(filepath.Dir(to)); err != nil {
			return err
		}
		return host.SyncFolder(filepath.Dir(from))
	}
}

func exists(name string) bool {
	_, err := os.Lstat(name)
	return err == nil
}
