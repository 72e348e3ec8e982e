package fileguard

import "golang.org/x/sys/unix"

// glance is a look at a file that is fit for every commit. It does not ask for
// the file's times: once they have been read, Linux writes the inode again at the
// next change, which costs a lone order a tenth of its time.
func glance(path string) (g glimpse, ok bool) {
	const wanted = unix.STATX_INO | unix.STATX_SIZE
	var s unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, 0, wanted, &s) != nil || s.Mask&wanted != wanted {
		return g, false
	}
	return glimpse{[2]uint64{unix.Mkdev(s.Dev_major, s.Dev_minor), s.Ino}, int64(s.Size)}, true
}
