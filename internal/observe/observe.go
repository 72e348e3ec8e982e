// Package observe tells operators what the server does: logs and metrics.
package observe

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/web"
)

// MetricsType is the content type of Metrics.
const MetricsType = "text/plain; version=0.0.4; charset=utf-8"

// Observer records calls and sweeps.
type Observer struct {
	log   zerolog.Logger
	set   *metrics.Set
	swept *metrics.Counter

	mu     sync.Mutex
	series map[labels]series

	collectors []func(*Scrape)
}

// labels never hold a caller's text, so their number is bounded.
type labels struct {
	method, route string
	outcome       web.Outcome
}

type series struct {
	requests *metrics.Counter
	seconds  *metrics.PrometheusHistogram
}

// New makes an observer that logs to log.
func New(log zerolog.Logger) *Observer {
	metrics.ExposeMetadata(true)
	set := metrics.NewSet()
	return &Observer{log: log, set: set, swept: set.NewCounter("orderd_swept_keys_total"), series: map[labels]series{}}
}

// Record logs and counts a finished call. It leaves out tokens and bodies.
func (o *Observer) Record(c *web.Call) {
	took := time.Since(c.Start)
	method := c.Request.Method
	if method != http.MethodGet && method != http.MethodPost && method != http.MethodPut {
		method = "other"
	}
	s := o.seriesOf(labels{method, c.Route, c.Outcome})
	s.requests.Inc()
	s.seconds.Update(took.Seconds())

	level := zerolog.InfoLevel
	if c.Outcome == web.Failed {
		level = zerolog.ErrorLevel
	}
	line := o.log.WithLevel(level).
		Str("request_id", c.ID).
		Str("client", c.Caller.Name).
		Str("method", c.Request.Method).
		Str("route", c.Route).
		Int("status", c.Status).
		Str("outcome", string(c.Outcome)).
		Float64("duration_ms", float64(took.Microseconds())/1000)
	if c.Code != "" {
		line.Str("code", string(c.Code))
	}
	line.Err(c.Cause).Msg("request")
}

func (o *Observer) seriesOf(l labels) series {
	o.mu.Lock()
	defer o.mu.Unlock()
	s, ok := o.series[l]
	if !ok {
		route := fmt.Sprintf("method=%q,route=%q", l.method, l.route)
		s.requests = o.set.NewCounter(fmt.Sprintf("orderd_requests_total{%s,outcome=%q}", route, l.outcome))
		s.seconds = o.set.GetOrCreatePrometheusHistogramExt("orderd_request_duration_seconds{"+route+"}",
			[]float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 30})
		o.series[l] = s
	}
	return s
}

// Swept records one step of the sweep, and returns its count.
func (o *Observer) Swept(keys int64, err error) int64 {
	if err != nil {
		o.log.Warn().Err(err).Msg("sweep failed; it will be tried again")
		return 0
	}
	o.swept.AddInt64(keys)
	return keys
}

// Collect has every scrape call add, which may add series to it. Call it before
// the server starts.
func (o *Observer) Collect(add func(*Scrape)) { o.collectors = append(o.collectors, add) }

// Metrics is everything measured, as Prometheus text.
func (o *Observer) Metrics(stats db.Stats, feedReaders int) string {
	var text strings.Builder
	o.set.WritePrometheus(&text)
	metrics.WriteCounterUint64(&text, "orderd_writes_total", stats.Writes)
	metrics.WriteCounterUint64(&text, "orderd_commits_total", stats.Commits)
	metrics.WriteGaugeFloat64(&text, "orderd_write_queue_depth", float64(stats.Waiting))
	metrics.WriteGaugeFloat64(&text, "orderd_waiting_feed_readers", float64(feedReaders))
	metrics.WriteProcMetrics(&text)
	s := &Scrape{families: map[string]*strings.Builder{}}
	for _, add := range o.collectors {
		add(s)
	}
	return text.String() + s.text()
}
