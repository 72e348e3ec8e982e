package api

import (
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"github.com/rs/zerolog"

	"orderd/internal/db"
	"orderd/internal/observe"
	"orderd/internal/web"
)

const (
	requestsName  = "orderd_requests_total"
	durationsName = "orderd_request_duration_seconds"
	otherMethod   = "other"
)

// Observer logs and counts requests, and puts together the answer to /metrics.
type Observer struct {
	log        zerolog.Logger
	requests   *metrics.Set
	durations  *metrics.Set
	swept      metrics.Counter
	collectors []func(*observe.Scrape)

	mu     sync.Mutex
	series map[labels]series // a cache, so that a request need not format the series' names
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

// NewObserver makes an observer that logs to log.
func NewObserver(log zerolog.Logger) *Observer {
	return &Observer{
		log:       log,
		requests:  metrics.NewSet(),
		durations: metrics.NewSet(),
		series:    map[labels]series{},
	}
}

// Expect creates, at zero, every series that a route with these methods can have.
// Prometheus sees no increase in a series that first appears at 1.
func (o *Observer) Expect(route string, methods ...string) {
	for _, method := range methods {
		label := methodLabel(method)
		o.histogram(label, route)
		o.expectOutcomes(label, route, web.OK, web.Failed)
		if method == http.MethodGet {
			// HEAD is served too. It gets no histogram yet, which is 17 lines of every scrape.
			o.expectOutcomes(methodLabel(http.MethodHead), route, web.OK, web.Failed)
		} else {
			o.expectOutcomes(label, route, web.Created, web.Replayed, web.Mismatch)
		}
	}
	// Any method can be refused, also one that the route does not take.
	for _, label := range []string{http.MethodGet, http.MethodPost, http.MethodPut, otherMethod} {
		o.expectOutcomes(label, route, web.Refused)
	}
}

func (o *Observer) expectOutcomes(method, route string, outcomes ...web.Outcome) {
	for _, outcome := range outcomes {
		o.counter(labels{method, route, outcome})
	}
}

// Record logs and counts a finished call. It leaves out tokens and bodies.
func (o *Observer) Record(c *web.Call) {
	took := time.Since(c.Start)
	s := o.seriesOf(labels{methodLabel(c.Request.Method), c.Route, c.Outcome})
	s.requests.Inc()
	s.seconds.Update(took.Seconds())

	level := zerolog.InfoLevel
	if c.Outcome == web.Failed {
		level = zerolog.ErrorLevel
	}
	line := o.log.WithLevel(level).
		Str("request_id", c.ID).
		Str("remote_addr", c.Request.RemoteAddr). // the peer, and not X-Forwarded-For, which anyone can write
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

func methodLabel(method string) string {
	if method == http.MethodGet || method == http.MethodPost || method == http.MethodPut {
		return method
	}
	return otherMethod
}

func (o *Observer) seriesOf(l labels) series {
	o.mu.Lock()
	defer o.mu.Unlock()
	s, ok := o.series[l]
	if !ok {
		s.requests = o.counter(l)
		s.seconds = o.histogram(l.method, l.route)
		o.series[l] = s
	}
	return s
}

// counter returns the counter with these labels, and creates it if it is new.
func (o *Observer) counter(l labels) *metrics.Counter {
	name := fmt.Sprintf("%s{method=%q,route=%q,outcome=%q}", requestsName, l.method, l.route, l.outcome)
	return o.requests.GetOrCreateCounter(name)
}

// histogram returns the histogram with these labels, and creates it if it is new.
func (o *Observer) histogram(method, route string) *metrics.PrometheusHistogram {
	name := fmt.Sprintf("%s{method=%q,route=%q}", durationsName, method, route)
	buckets := []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 30}
	return o.durations.GetOrCreatePrometheusHistogramExt(name, buckets)
}

// Swept records one batch of the sweep that deletes expired keys.
func (o *Observer) Swept(keys int64, err error) {
	if err != nil {
		o.log.Warn().Err(err).Msg("sweep failed; it will be tried again")
	}
	o.swept.AddInt64(keys)
}

// Collect has every scrape call add, which may add series to it. Call it before
// the server starts.
func (o *Observer) Collect(add func(*observe.Scrape)) {
	o.collectors = append(o.collectors, add)
}

// Metrics is everything measured, as Prometheus text.
func (o *Observer) Metrics(stats db.Stats, feedReaders int) string {
	s := new(observe.Scrape)
	o.requests.WritePrometheus(s.Family(requestsName, "counter", "Requests answered, by what became of them."))
	o.durations.WritePrometheus(s.Family(durationsName, "histogram", "Time from the end of a request's header to its answer."))
	s.Counter("orderd_swept_keys_total", "Expired keys deleted.", float64(o.swept.Get()))
	s.Counter("orderd_writes_total", "Writes that succeeded, those of background jobs too.", float64(stats.Writes))
	s.Counter("orderd_commits_total", "Commits, each of which several writes may share.", float64(stats.Commits))
	s.Gauge("orderd_write_queue_depth", "Writes that wait for their turn.", float64(stats.Waiting))
	s.Gauge("orderd_waiting_feed_readers", "Feed readers that wait for an event.", float64(feedReaders))
	if stats.Room != nil {
		s.Gauge("orderd_disk_room_bytes", "Room left for new writes. At 0 they are refused.", float64(*stats.Room))
	}
	for _, add := range o.collectors {
		add(s)
	}
	observe.MeasureProcess(s)
	return s.String()
}
