package fileguard

import "golang.org/x/sys/unix"

// quickStat is os.Stat without the file's timestamps. Once those have been read, Linux
// writes the inode again at the next change, which costs a lone order a tenth of its
// time. If ok is false, the caller must use os.Stat.
func quickStat(path string) (id fileID, size int64, ok bool) {
	const wanted = unix.STATX_INO | unix.STATX_SIZE
	var stat unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, 0, wanted, &stat)
	if err != nil || stat.Mask&wanted != wanted {
		return fileID{}, 0, false
	}
	id = fileID{device: unix.Mkdev(stat.Dev_major, stat.Dev_minor), inode: stat.Ino}
	return id, int64(stat.Size), true
}
