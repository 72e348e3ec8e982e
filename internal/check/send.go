package check

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
)

const (
	requestTimeout   = 15 * time.Second
	maxResponseBytes = 1 << 20
)

// Exchange is a request and its answer. The user's headers are left out, since
// they hold secrets.
type Exchange struct {
	URL         string `json:"url"`
	Key         string `json:"key"`
	KeyHeader   string `json:"key_header,omitempty"` // if not the usual one
	OtherClient bool   `json:"other_client,omitempty"`
	Body        string `json:"body"`

	Status   int    `json:"status,omitempty"`
	Response string `json:"response,omitempty"`
	ID       string `json:"id,omitempty"`
	Error    string `json:"error,omitempty"`
	HungUp   bool   `json:"hung_up,omitempty"`
}

func (e Exchange) created() bool { return e.Status/100 == 2 && e.ID != "" }

// refused leaves out the statuses that say nothing of the request itself.
func (e Exchange) refused() bool {
	return e.Status/100 == 4 && e.Status != http.StatusRequestTimeout && e.Status != http.StatusTooManyRequests
}

// failed is true of a server error, and of no answer at all.
func (e Exchange) failed() bool { return e.Status/100 == 5 || e.Error != "" }

// newClient talks only to the host it is given: no proxy, no redirects. With a
// connection for each request, Go never resends one on its own.
func newClient() *http.Client {
	return &http.Client{
		Timeout:       requestTimeout,
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// fresh is the usual request, with a new key.
func (p *play) fresh() Exchange { return p.freshWith(p.Body) }

func (p *play) freshWith(body string) Exchange {
	key := uuid.NewString()
	return Exchange{URL: p.URL, Key: key, Body: p.withKey(body, key)}
}

func (p *play) send(e Exchange) Exchange {
	e = p.exchange(e, func() {})
	p.log = append(p.log, e)
	return e
}

// worksAfresh shows whether it was the key that got e refused.
func (p *play) worksAfresh(e Exchange) bool {
	e.Key = uuid.NewString()
	return p.send(e).Status/100 == 2
}

// request returns e without its answer and with its key in place, and the same for HTTP.
func (p *play) request(e Exchange) (Exchange, *http.Request) {
	e = Exchange{URL: e.URL, Key: e.Key, KeyHeader: e.KeyHeader, OtherClient: e.OtherClient, Body: p.withKey(e.Body, e.Key)}
	req, _ := http.NewRequestWithContext(p.ctx, http.MethodPost, e.URL, strings.NewReader(e.Body)) // Load has checked the URL
	req.Header.Set("Content-Type", "application/json")
	if p.Form {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if user := req.URL.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	setHeaders(req, p.Headers)
	if e.OtherClient {
		setHeaders(req, p.OtherClient)
	}
	if p.KeyField == "" {
		req.Header.Set(cmp.Or(e.KeyHeader, p.KeyHeader), e.Key)
	}
	return e, req
}

// gate is an empty reader that waits first.
type gate func()

func (wait gate) Read([]byte) (int, error) {
	wait()
	return 0, io.EOF
}

// exchange sends e and reads its answer. It calls connected before it sends the body.
func (p *play) exchange(e Exchange, connected func()) Exchange {
	e, req := p.request(e)
	req.Body, req.GetBody = io.NopCloser(io.MultiReader(gate(connected), req.Body)), nil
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
