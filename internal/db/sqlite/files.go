package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"orderd/internal/db"
)

// files are the three that make up an open database, as they were at the start.
// SQLite would go on writing to one that is gone.
type files struct {
	paths []string
	was   []os.FileInfo
}

func noteFiles(path string) (*files, error) {
	f := &files{paths: []string{path, path + "-wal", path + "-shm"}}
	for _, path := range f.paths {
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		f.was = append(f.was, info)
	}
	return f, nil
}

func (f *files) check() error {
	for i, path := range f.paths {
		if info, err := os.Stat(path); err != nil || !os.SameFile(info, f.was[i]) {
			return fmt.Errorf("%w: %s; restart orderd", db.ErrFilesGone, path)
		}
	}
	return nil
}

// locate follows links to the database, since SQLite keeps the WAL beside the
// file itself. With create, it makes an empty file if there is none.
func locate(path string, create bool) (string, error) {
	if create {
		if err := createPrivate(path); err != nil {
			return "", err
		}
	}
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", errors.New("this is not a file; give --db a file name, such as orderd.db")
	}
	return filepath.Abs(path)
}

// createPrivate makes a file that only its owner can read. SQLite gives the WAL
// the same mode. It opens none that exists: closing that would drop our locks.
func createPrivate(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if target, err := os.Readlink(path); err == nil {
		if dir, _ := filepath.Split(path); !filepath.IsAbs(target) {
			target = dir + target
		}
		return createPrivate(target)
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return f.Close()
}

// refuseMountedAlone refuses a file that is mounted without its folder, as
// docker run -v ./orderd.db:/data/orderd.db does. Only Linux can tell.
func refuseMountedAlone(path string) error {
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	escaped := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(path)
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Split(line, " "); len(fields) > 4 && fields[4] == escaped {
			return errors.New("the file is mounted by itself, so the newest orders, in the -wal file beside it, " +
				"would be lost with the container; mount the folder instead")
		}
	}
	return nil
}
