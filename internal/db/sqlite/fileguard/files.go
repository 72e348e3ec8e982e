package fileguard

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// fileID identifies a file, whatever its name.
type fileID struct{ device, inode uint64 }

// Size returns the size of the file at path, or 0 if it is missing. It is cheap
// enough for every commit.
func Size(path string) int64 {
	if _, size, ok := quickStat(path); ok {
		return size
	}
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return info.Size()
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// resolve makes path absolute and follows its symbolic links, since SQLite keeps the
// WAL beside the file itself. Unlike filepath.EvalSymlinks, it also follows a link to
// a file that does not exist yet.
func resolve(path string) (string, error) {
	info, err := os.Stat(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err // a loop of links, for example
	}
	if err == nil && !info.Mode().IsRegular() {
		return "", errors.New("this is not a file; give --db a file name, such as orderd.db")
	}
	dir, name := filepath.Split(path)
	if target, err := os.Readlink(path); err == nil {
		if !filepath.IsAbs(target) {
			target = dir + target // filepath.Join would drop a ".." without regard to links
		}
		return resolve(target)
	}
	dir, err = filepath.EvalSymlinks(dir + ".") // dir is "" or ends in a separator
	if err != nil {
		return "", err
	}
	return filepath.Abs(filepath.Join(dir, name))
}

// createPrivate makes an empty file that only its owner can read, unless there is one.
// SQLite gives the WAL the same permissions.
func createPrivate(path string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return f.Close()
}

// CheckNotMountedAlone refuses a database that is mounted without its folder, as
// docker run -v ./orderd.db:/data/orderd.db does. Only Linux can tell.
func (g *Guard) CheckNotMountedAlone() error {
	const mountPointField = 4 // see proc_pid_mountinfo(5)

	mounts, _ := os.ReadFile("/proc/self/mountinfo") // empty on other systems
	escapedPath := strings.NewReplacer(" ", `\040`, "\t", `\011`, "\n", `\012`, `\`, `\134`).Replace(g.Path)
	for line := range strings.Lines(string(mounts)) {
		fields := strings.Split(line, " ")
		if len(fields) > mountPointField && fields[mountPointField] == escapedPath {
			return errors.New("the file is mounted by itself, so the newest orders, in the -wal file beside it, " +
				"would be lost with the container; mount the folder instead")
		}
	}
	return nil
}
