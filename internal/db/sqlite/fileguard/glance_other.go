//go:build !linux

package fileguard

func glance(string) (g glimpse, ok bool) { return g, false }
