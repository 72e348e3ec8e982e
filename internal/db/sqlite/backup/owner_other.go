//go:build !unix

package backup

func keepOwner(_, _ string) {}
