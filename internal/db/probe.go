package db

import (
	"crypto/rand"
	"encoding/hex"
	"sync/atomic"
)

// probeBytes is the size of a probe's write. It is more than an ordinary order
// needs, so where the probe fits, an order does.
const probeBytes = 128 << 10

// Probe is the health check of both databases. While all is well it takes the write
// lock but changes nothing, which spares the disk. That cannot detect a full disk, so
// after any failed write each check really writes, until one succeeds.
type Probe struct{ failed atomic.Bool }

// Failed records that a write has failed.
func (p *Probe) Failed() { p.failed.Store(true) }

// Check returns nil if d can be written.
func (p *Probe) Check(d DB) error {
	if !p.failed.Load() {
		return d.Write(writeNothing)
	}
	if err := d.Write(writePadding); err != nil {
		return err
	}
	p.failed.Store(false)
	return nil
}

func writeNothing(tx Tx) error {
	return tx.Exec(`DELETE FROM health_probe WHERE id = 0`) // there is no such row
}

// writePadding writes random text, which a database can neither compress nor skip
// as unchanged.
func writePadding(tx Tx) error {
	random := make([]byte, hex.DecodedLen(probeBytes))
	_, _ = rand.Read(random) // it never fails
	return tx.Exec(`INSERT INTO health_probe (id, padding) VALUES (1, $1)
		ON CONFLICT (id) DO UPDATE SET padding = excluded.padding`, hex.EncodeToString(random))
}
