//go:build !linux

package dbfiles

func glance(string) (g glimpse, ok bool) { return g, false }
