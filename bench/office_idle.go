package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"sync/atomic"
	"time"
)

// listedBox is an item of GET /admin/boxes.
type listedBox struct {
	Name       string    `json:"name"`
	LastSeenAt time.Time `json:"last_seen_at"`
}

func (s site) boxes() []listedBox {
	var list struct{ Data []listedBox }
	check(json.Unmarshal(s.call(http.MethodGet, "/admin/boxes", s.operatorsToken, ""), &list))
	return list.Data
}

// idleBox watches a box that has nothing to do.
func (f *fleet) idleBox(head site) func() string {
	const name, watch, day = "idle", 135 * time.Second, 24 * time.Hour
	link := f.linkTo(head, 0, 0)
	box := f.startSite(f.joinedFile(head, name, link.url()))
	return func() string {
		box.place()
		timeUntil(func() bool { return box.waiting() == 0 })
		time.Sleep(5 * time.Second)

		written, traffic, changed := box.bytesWritten(), link.traffic(), box.lastWrite()
		var longestSilence time.Duration
		for start := time.Now(); time.Since(start) < watch; time.Sleep(500 * time.Millisecond) {
			for _, listed := range head.boxes() {
				if listed.Name == name {
					longestSilence = max(longestSilence, time.Since(listed.LastSeenAt))
				}
			}
		}
		perDay := (link.traffic() - traffic) * day.Seconds() / watch.Seconds()
		return fmt.Sprintf("over %s an idle box is unseen for at most %.0f s (bound 60), writes %.0f bytes (its files changed: %v), "+
			"and uses %.2f MB a day with TCP's headers and without TLS (bound 5)",
			watch, longestSilence.Seconds(), box.bytesWritten()-written, box.lastWrite().After(changed), perDay/1e6)
	}
}

// lastWrite is when the database or its WAL last changed. The kernel's count of
// bytes misses a write to a page that is still to be flushed.
func (s site) lastWrite() time.Time {
	file := must(os.Stat(s.db)).ModTime()
	wal := must(os.Stat(s.db + "-wal")).ModTime()
	if wal.After(file) {
		return wal
	}
	return file
}

// idleCrowd has 1,000 idle boxes wait at one office. So many processes would not
// fit the machine, so each is a connection that repeats a real box's request.
func (f *fleet) idleCrowd() func() string {
	const boxes, watch = 1000, 130 * time.Second
	head := f.startSite(f.newSiteFile())
	poll := f.recordIdlePoll(head)
	var tokens []string
	for i := range boxes {
		tokens = append(tokens, f.boxToken(head, fmt.Sprint("box-", i)))
	}
	return func() string {
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: boxes}}
		var failures atomic.Int64
		for _, token := range tokens {
			go func() {
				for ctx.Err() == nil {
					if !poll.repeat(ctx, client, head, token) {
						failures.Add(1)
						time.Sleep(time.Second)
					}
				}
			}()
		}
		time.Sleep(watch)

		seen := 0
		for _, listed := range head.boxes() {
			if time.Since(listed.LastSeenAt) <= time.Minute {
				seen++
			}
		}
		readers := number(`\norderd_waiting_feed_readers (\S+)`, head.call(http.MethodGet, "/metrics", head.operatorsToken, ""))
		return fmt.Sprintf("%d idle boxes: %d seen in the last minute, %d failed polls; the office's peak is %.0f MiB (bound 200); %.0f feed readers' places are taken",
			boxes, seen, failures.Load(), head.memory("VmHWM"), readers)
	}
}

// idlePoll is the request that a box sends while it has nothing to say.
type idlePoll struct {
	header http.Header
	body   []byte
}

func (f *fleet) recordIdlePoll(head site) idlePoll {
	var last atomic.Pointer[idlePoll]
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: head.addr})
	proxy.ErrorHandler = func(http.ResponseWriter, *http.Request, error) {} // the box hangs up when it is stopped
	tap := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := must(io.ReadAll(r.Body))
		last.Store(&idlePoll{r.Header.Clone(), body})
		r.Body = io.NopCloser(bytes.NewReader(body))
		proxy.ServeHTTP(w, r)
	}))
	defer tap.Close()
	box := f.startSite(f.joinedFile(head, "recorded", tap.URL))
	defer box.stop()
	time.Sleep(2 * time.Second)
	return *last.Load()
}

// repeat sends the poll with another box's token, and says whether it was answered with 200.
func (p idlePoll) repeat(ctx context.Context, client *http.Client, head site, token string) bool {
	req := must(http.NewRequestWithContext(ctx, http.MethodPost, "http://"+head.addr+"/sync", bytes.NewReader(p.body)))
	req.Header = p.header.Clone()
	req.Header.Set("Authorization", "Bearer "+token)
	res, err := client.Do(req)
	if err != nil {
		return false
	}
	defer res.Body.Close()
	_, err = io.Copy(io.Discard, res.Body)
	return err == nil && res.StatusCode == http.StatusOK
}
