package host

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// CreatePrivate makes a file that only its owner can read, and that appears whole or
// not at all. fill is given an empty scratch file to write, which is then synced and
// given the name path. An existing file is never overwritten.
func CreatePrivate(path string, fill func(scratch string) error) error {
	exists := fmt.Errorf("%s: %w; choose a new name", path, fs.ErrExist)
	if _, err := os.Lstat(path); err == nil {
		return exists
	}
	dir := filepath.Dir(path)
	f, err := os.CreateTemp(dir, ".orderd-*.partial")
	if err != nil {
		return fmt.Errorf("cannot write in the folder %s: %w", dir, errors.Unwrap(err))
	}
	scratch := f.Name()
	defer os.Remove(scratch)
	if err := f.Close(); err != nil {
		return err
	}
	if err := fill(scratch); err != nil {
		return err
	}
	if err := syncFile(scratch, os.O_RDWR); err != nil {
		return err
	}
	// Unlike a rename, a link fails if the name was taken meanwhile.
	if err := os.Link(scratch, path); err != nil {
		if _, err := os.Lstat(path); err == nil {
			return exists
		}
		// FAT, as on memory sticks, has no links.
		if err := os.Rename(scratch, path); err != nil {
			return err
		}
	}
	return SyncFolder(dir)
}

// SyncFolder makes the creation, renaming or removal of files in dir durable.
func SyncFolder(dir string) error {
	if runtime.GOOS == "windows" { // which cannot sync a folder
		return nil
	}
	return syncFile(dir, os.O_RDONLY)
}

func syncFile(path string, flag int) error {
	f, err := os.OpenFile(path, flag, 0)
	if err != nil {
		return err
	}
	err = f.Sync()
	return errors.Join(err, f.Close())
}
