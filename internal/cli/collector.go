package cli

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// spareHeapBytes may be allocated between two collections, on top of Go's
	// usual allowance. Without it a heap this small would be collected every few
	// hundred requests.
	spareHeapBytes = 12 << 20

	// maxGCPercent is enough for any smaller heap too, since Go starts no
	// collection below 4 MiB for each 100.
	maxGCPercent = 500
)

// paceCollector sets GOGC now and after each collection, until ctx ends. No
// fixed value would do: one that suits a quiet server would multiply the memory
// of thousands of connections. GOMEMLIMIT applies as ever.
func paceCollector(ctx context.Context) {
	if ctx.Err() != nil {
		return
	}
	inUse := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(inUse)
	debug.SetGCPercent(gcPercent(inUse[0].Value.Uint64() + inUse[1].Value.Uint64()))
	runtime.AddCleanup(new(*byte), paceCollector, ctx) // garbage already, so the next collection calls back
}

func gcPercent(bytesInUse uint64) int {
	return int(min(101+100*spareHeapBytes/max(bytesInUse, 1), maxGCPercent))
}
