//go:build !linux

package fileguard

// quickStat exists only on Linux. Elsewhere its callers use os.Stat.
func quickStat(string) (id fileID, size int64, ok bool) { return fileID{}, 0, false }
