package db

import (
	"crypto/rand"
	"encoding/hex"
	"sync/atomic"
)

// probeBytes, as hex, is more than an order of the usual size writes.
const probeBytes = 64 << 10

// Probe is a health check that spares the disk. While all is well it takes the
// write lock and changes nothing. That cannot see a full disk, so after a failed
// write it really writes, until that works.
type Probe struct{ failed atomic.Bool }

// Failed notes that a write has failed.
func (p *Probe) Failed() { p.failed.Store(true) }

// Check tries a write on d.
func (p *Probe) Check(d DB) error {
	if !p.failed.Load() {
		return d.Write(func(tx Tx) error { return tx.Exec(`DELETE FROM health_probe WHERE id = 0`) })
	}
	padding := make([]byte, probeBytes)
	_, _ = rand.Read(padding) // so that it can be neither skipped nor compressed
	err := d.Write(func(tx Tx) error {
		return tx.Exec(`INSERT INTO health_probe (id, padding) VALUES (1, $1)
			ON CONFLICT (id) DO UPDATE SET padding = excluded.padding`, hex.EncodeToString(padding))
	})
	if err == nil {
		p.failed.Store(false)
	}
	return err
}
