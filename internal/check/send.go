package check

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
)

const (
	requestTimeout   = 15 * time.Second
	lineUpTimeout    = 2 * time.Second // for all racers to connect
	maxResponseBytes = 1 << 20
)

// Exchange is a request and its answer. The user's headers are left out, since
// they hold secrets.
type Exchange struct {
	URL         string `json:"url"`
	Key         string `json:"key"`
	OtherClient bool   `json:"other_client,omitempty"`
	Body        string `json:"body"`

	Status   int    `json:"status,omitempty"`
	Response string `json:"response,omitempty"`
	ID       string `json:"id,omitempty"`
	Error    string `json:"error,omitempty"`
}

func (e Exchange) created() bool { return e.Status/100 == 2 && e.ID != "" }

// refused leaves out the statuses that say nothing of the request itself.
func (e Exchange) refused() bool {
	return e.Status/100 == 4 && e.Status != http.StatusRequestTimeout && e.Status != http.StatusTooManyRequests
}

// newClient talks only to the host it is given: no proxy, no redirects. With a
// connection for each request, Go never resends one on its own.
func newClient() *http.Client {
	return &http.Client{
		Timeout:       requestTimeout,
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// play is one situation being played.
type play struct {
	Target
	ctx    context.Context
	client *http.Client
	log    []Exchange
}

// fresh is the usual request, with a new key.
func (p *play) fresh() Exchange { return Exchange{URL: p.URL, Key: uuid.NewString(), Body: p.Body} }

func (p *play) send(e Exchange) Exchange {
	e = p.exchange(e, strings.NewReader(e.Body))
	p.log = append(p.log, e)
	return e
}

func (p *play) sent(body string) bool {
	return slices.ContainsFunc(p.log, func(e Exchange) bool { return e.Body == body })
}

// race sends the requests together: each holds its body back until all are connected.
func (p *play) race(requests []Exchange) []Exchange {
	var connected, done sync.WaitGroup
	connected.Add(len(requests))
	start, release := context.WithTimeout(p.ctx, lineUpTimeout)
	defer release()
	answers := make([]Exchange, len(requests))
	for i, e := range requests {
		done.Go(func() {
			ready := sync.OnceFunc(connected.Done)
			defer ready()
			answers[i] = p.exchange(e, io.MultiReader(gate(func() { ready(); <-start.Done() }), strings.NewReader(e.Body)))
		})
	}
	connected.Wait()
	release()
	done.Wait()
	p.log = append(p.log, answers...)
	return answers
}

// gate is an empty reader that waits first.
type gate func()

func (wait gate) Read([]byte) (int, error) {
	wait()
	return 0, io.EOF
}

func (p *play) exchange(request Exchange, body io.Reader) Exchange {
	e := Exchange{URL: request.URL, Key: request.Key, OtherClient: request.OtherClient, Body: request.Body}
	req, err := http.NewRequestWithContext(p.ctx, http.MethodPost, e.URL, body)
	if err != nil {
		e.Error = err.Error()
		return e
	}
	req.ContentLength = int64(len(e.Body))
	req.Header.Set("Content-Type", "application/json")
	setHeaders(req, p.Headers)
	if e.OtherClient {
		setHeaders(req, p.OtherClient)
	}
	req.Header.Set(p.KeyHeader, e.Key)
	res, err := p.client.Do(req)
	if err != nil {
		e.Error = err.Error()
		return e
	}
	defer res.Body.Close()
	response, err := io.ReadAll(io.LimitReader(res.Body, maxResponseBytes))
	if err != nil {
		e.Error = err.Error()
		return e
	}
	e.Status, e.Response = res.StatusCode, string(response)
	if name, ok := strings.CutPrefix(p.ID, "header:"); ok {
		e.ID = res.Header.Get(name)
	} else {
		e.ID = dig(response, p.ID)
	}
	return e
}

func setHeaders(req *http.Request, lines []string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		req.Header.Set(name, strings.TrimSpace(value))
	}
	req.Host = req.Header.Get("Host") // Go sends only this one
}

// dig returns the value at a dotted path of names and indexes, or "".
func dig(value json.RawMessage, path string) string {
	for step := range strings.SplitSeq(path, ".") {
		var object map[string]json.RawMessage
		var array []json.RawMessage
		if json.Unmarshal(value, &object) == nil {
			value = object[step]
		} else if i, err := strconv.Atoi(step); err == nil && json.Unmarshal(value, &array) == nil && 0 <= i && i < len(array) {
			value = array[i]
		} else {
			return ""
		}
	}
	var text string
	if json.Unmarshal(value, &text) == nil {
		return text
	}
	return string(value)
}
