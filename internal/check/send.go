package check

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
)

const (
	requestTimeout   = 15 * time.Second
	maxResponseBytes = 1 << 20
)

// newClient talks only to the host it is given: no proxy, no redirects. With a
// connection for each request, Go never resends one on its own.
func newClient() *http.Client {
	return &http.Client{
		Timeout:       requestTimeout,
		Transport:     &http.Transport{DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// fresh is the usual request, with a new key. The instances take turns.
func (p *play) fresh() draft { return p.freshWith(p.Body) }

func (p *play) freshWith(body string) draft {
	key := uuid.NewString()
	return draft{Key: key, template: p.withKey(body, key), instance: int(p.turn.Add(1)-1) % len(p.URLs)}
}

// again is the retry of e, which goes to the next instance.
func (p *play) again(e Exchange) draft {
	e.instance = (e.instance + 1) % len(p.URLs)
	return e.draft
}

func (p *play) send(d draft) Exchange {
	e := p.exchange(d, func() {})
	p.log = append(p.log, e)
	return e
}

// sendWhenUp is send for a server that may still be starting.
func (p *play) sendWhenUp(d draft) Exchange {
	limit := p.Patience
	if len(p.servers) > 0 {
		limit = startTimeout
	}
	for start, pause := time.Now(), pollPause; ; pause = min(2*pause, time.Second) {
		e := p.send(d)
		if e.Status != http.StatusServiceUnavailable && e.Status != http.StatusBadGateway || time.Since(start) > limit {
			return e
		}
		p.log = p.log[:len(p.log)-1]
		p.progress(", the server is not ready")
		p.sleep(pause)
	}
}

// worksAfresh shows whether it was the key that got d refused.
func (p *play) worksAfresh(d draft) bool {
	d.Key, d.mark = uuid.NewString(), ""
	return p.send(d).succeeded()
}

// request fills in a draft, for the log and for HTTP.
func (p *play) request(d draft) (Exchange, *http.Request) {
	address := p.URLs[d.instance]
	if d.otherEndpoint {
		address = p.OtherURL
	}
	fill := strings.NewReplacer(keyMark, cmp.Or(d.mark, d.bareKey())).Replace
	e := Exchange{draft: d, Method: p.Method, URL: fill(address), Body: fill(p.withKey(d.template, d.Key))}
	req, _ := http.NewRequestWithContext(p.ctx, e.Method, e.URL, strings.NewReader(e.Body)) // Load has checked the URL
	req.Header.Set("Content-Type", "application/json")
	if p.Form {
		req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	}
	if user := req.URL.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
		e.URL = req.URL.Redacted()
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

// exchange sends d and reads its answer. It calls connected before it sends the body.
func (p *play) exchange(d draft, connected func()) Exchange {
	e, req := p.request(d)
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
	e.Status, e.Response, e.Location = res.StatusCode, string(response), withoutHost(res.Header.Get("Location"))
	if p.ErrorField != "" && e.succeeded() {
		// Many APIs always have the member, and leave it empty on success.
		e.Refusal = !slices.Contains([]string{"", "[]", "{}", "false"}, strings.Join(strings.Fields(dig(response, p.ErrorField)), ""))
	}
	switch name, inHeader := strings.CutPrefix(p.ID, "header:"); {
	case p.noID():
		e.ID = e.bareKey() // one key, one object, until the count says otherwise
	case inHeader:
		e.ID = withoutHost(res.Header.Get(name))
	default:
		e.ID = dig(response, p.ID)
	}
	return e
}

// withoutHost makes an object's address the same whichever instance gives it.
func withoutHost(address string) string {
	if u, err := url.Parse(address); err == nil && u.Host != "" {
		u.Scheme, u.Host = "", ""
		return u.String()
	}
	return address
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
