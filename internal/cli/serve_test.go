package cli

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"orderd/internal/host"
	"orderd/internal/testutil/apitest"
)

// settingsFor returns what serve is given for a command line.
func settingsFor(t *testing.T, env map[string]string, line string) (got Settings) {
	var stderr strings.Builder
	p := &Program{
		Machine: host.Real(),
		Serve:   func(_ context.Context, s Settings) error { got = s; return nil },
		Getenv:  func(name string) string { return env[name] }, Stdout: io.Discard, Stderr: &stderr,
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel() // which leaves the collector alone
	if status := Main(ctx, strings.Fields(line+" --addr 127.0.0.1:0"), p); status != 0 {
		t.Fatalf("%s: status %d, %s", line, status, &stderr)
	}
	return got
}

func TestFlagsAndVariablesReachTheServer(t *testing.T) {
	for _, c := range []struct {
		env        map[string]string
		line, want string
	}{
		{nil, "", "24h0m0s 0s 0s []"},
		{nil, "--ttl 2d serve --retain 30d --retain-open 2d", "48h0m0s 720h0m0s 48h0m0s []"},
		{map[string]string{"ORDERD_TTL": "soon", "ORDERD_RETAIN": "1d", "ORDERD_RETAIN_OPEN": "2d"}, "--ttl 1h", "1h0m0s 24h0m0s 48h0m0s []"},
		{map[string]string{"ORDERD_RETAIN": "1d", "ORDERD_HELP": "true", "ORDERD_JSON": "true"}, "--retain 0", "24h0m0s 0s 0s []"},
		{map[string]string{"ORDERD_CORS_ORIGIN": "http://a, http://b http://c\nhttp://d"}, "", "24h0m0s 0s 0s [http://a http://b http://c http://d]"},
		{map[string]string{"ORDERD_CORS_ORIGIN": "http://a"}, "--cors-origin http://b --cors-origin http://c", "24h0m0s 0s 0s [http://b http://c]"},
	} {
		s := settingsFor(t, c.env, c.line)
		if got := fmt.Sprint(s.TTL, s.Retain, s.RetainOpen, s.Origins); got != c.want {
			t.Errorf("%v %s: got %s, want %s", c.env, c.line, got, c.want)
		}
	}
}

func TestTheIdleTimeoutIsAMinuteUnlessItIsSet(t *testing.T) {
	if got := settingsFor(t, nil, "").Timeouts.Idle; got != time.Minute {
		t.Errorf("the default is %s", got)
	}
	if got := settingsFor(t, map[string]string{"ORDERD_IDLE_TIMEOUT": "620s"}, "").Timeouts.Idle; got != 620*time.Second {
		t.Errorf("got %s", got)
	}
	for _, text := range []string{"0", "-1s", "60"} {
		if got := runWith(t, nil, "--must-exist", "--idle-timeout", text); got.status != 2 || !strings.Contains(got.stderr, "--idle-timeout") {
			t.Errorf("%s: got %+v", text, got)
		}
	}
}

func TestAVariableHoldsOneValueALineUnlessItIsBarred(t *testing.T) {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	headers, body, url := flags.StringArray("header", nil, ""), flags.String("body", "", ""), flags.String("url", "", "")
	_ = flags.SetAnnotation("url", noVariable, nil)
	err := readVariables(flags, func(string) string { return "A: 1, 2\r\nB: 3\n" })
	if got := fmt.Sprintf("%q %q %q", *headers, *body, *url); err != nil || got != `["A: 1, 2" "B: 3"] "A: 1, 2\r\nB: 3\n" ""` {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestADurationMayBeInDays(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"30d": 30 * day, "1.5d": 36 * time.Hour, "1d12h30m": 36*time.Hour + 30*time.Minute, "106751d": 106751 * day,
		"0": 0, "0d": 0, "90m": 90 * time.Minute, "+1h": time.Hour, "-1h": -time.Hour,
	} {
		var d, again duration
		if err := d.Set(text); err != nil || time.Duration(d) != want || again.Set(d.String()) != nil || again != d {
			t.Errorf("%s: got %s, %v; want %s", text, &d, err, want)
		}
	}
	for _, text := range []string{"", "d", "30", "1w", "1dd", "1d2", "1d-1h", "-1d", "1h1d", "1.2.3d", "106752d", "106751d24h", "213504d"} {
		if d := new(duration); d.Set(text) == nil {
			t.Errorf("%q was read as %s", text, d)
		}
	}
}

func TestTheCollectorsAllowanceIsFixedRatherThanAMultiple(t *testing.T) {
	const mib = 1 << 20
	for inUse := uint64(mib / 4); inUse < 2048*mib; inUse += inUse / 8 {
		percent := uint64(gcPercent(inUse))
		allowance := max(inUse+inUse*percent/100, 4*mib*percent/100) - inUse // as the runtime reckons
		if least := inUse + spareHeapBytes; allowance < least || allowance > least+inUse/100+8*mib {
			t.Errorf("with %d bytes in use it is %d, want about %d", inUse, allowance, least)
		}
	}
}

func TestGOGCFollowsTheHeap(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(100))
	await := func(what string, holds func(percent uint64) bool) {
		apitest.Eventually(t, what, func() bool {
			runtime.GC()
			sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
			metrics.Read(sample)
			return holds(sample[0].Value.Uint64())
		})
	}
	paceCollector(t.Context())
	large := make([]byte, 64<<20)
	await("it falls", func(percent uint64) bool { return percent > 100 && percent < 125 })
	runtime.KeepAlive(large)
	await("it rises again", func(percent uint64) bool { return percent > 200 })
}
