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

	// maxGCPercent also gives a tiny heap its spare bytes, since Go collects no heap
	// that is under 4 MiB times GOGC/100.
	maxGCPercent = 500
)

// paceCollector sets GOGC now and after each garbage collection, until ctx ends. No
// fixed value would do: one that suits a quiet server would multiply the memory
// of thousands of connections. GOMEMLIMIT still applies.
func paceCollector(ctx context.Context) {
	if ctx.Err() != nil {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(samples)
	inUse := samples[0].Value.Uint64() + samples[1].Value.Uint64()
	debug.SetGCPercent(gcPercent(inUse))

	// This object is garbage at once, so the next collection calls paceCollector again.
	runtime.AddCleanup(new(*byte), paceCollector, ctx)
}

// gcPercent is Go's default of 100, plus spareHeapBytes as a percentage, rounded up.
func gcPercent(bytesInUse uint64) int {
	spare := 100*spareHeapBytes/max(bytesInUse, 1) + 1
	return int(min(100+spare, maxGCPercent))
}
