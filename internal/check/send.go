package check

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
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
	turn := int(p.turn.Add(1) - 1)
	return draft{Key: key, template: p.withKey(body, key), instance: turn % len(p.URLs)}
}

// again is the retry of e, which goes to the next instance.
func (p *play) again(e Exchange) draft {
	e.instance = (e.instance + 1) % len(p.URLs)
	return e.draft
}

// send sends a request, and logs it with its answer.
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
	start := time.Now()
	pause := pollPause
	for {
		e := p.send(d)
		starting := e.Status == http.StatusServiceUnavailable || e.Status == http.StatusBadGateway
		if !starting || time.Since(start) > limit {
			return e
		}
		p.log = p.log[:len(p.log)-1] // that answer is not judged
		p.progress(", the server is not ready")
		p.sleep(pause)
		pause = min(2*pause, time.Second)
	}
}

// worksAfresh sends d with a new key. If that succeeds, it was the key that got d refused.
func (p *play) worksAfresh(d draft) bool {
	d.Key = uuid.NewString()
	d.mark = ""
	return p.send(d).succeeded()
}

// request builds a draft, both as an entry for the log and as an HTTP request.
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

// gate is an empty reader that calls its function first. Put before a body, it holds
// the body back until that function returns.
type gate func()

func (wait gate) Read([]byte) (int, error) {
	wait()
	return 0, io.EOF
}

// exchange sends d and reads its answer. It calls connected before it sends the body.
func (p *play) exchange(d draft, connected func()) Exchange {
	e, req := p.request(d)
	req.Body = io.NopCloser(io.MultiReader(gate(connected), req.Body))
	req.GetBody = nil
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
	e.Status = res.StatusCode
	e.Response = string(response)
	e.Location = withoutHost(res.Header.Get("Location"))
	if p.ErrorField != "" && e.succeeded() {
		e.Refusal = !isEmpty(dig(response, p.ErrorField))
	}
	name, inHeader := strings.CutPrefix(p.ID, "header:")
	switch {
	case p.noID():
		e.ID = e.bareKey() // one key, one object, until the count says otherwise
	case inHeader:
		e.ID = withoutHost(res.Header.Get(name))
	default:
		e.ID = dig(response, p.ID)
	}
	return e
}

// isEmpty says whether the --error-field holds no error. Many APIs always have that
// member, and leave it empty on success.
func isEmpty(value string) bool {
	compact := strings.Join(strings.Fields(value), "")
	return compact == "" || compact == "[]" || compact == "{}" || compact == "false"
}

// withoutHost makes an object's address the same whichever instance gives it.
func withoutHost(address string) string {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" {
		return address
	}
	u.Scheme = ""
	u.Host = ""
	return u.String()
}

func setHeaders(req *http.Request, lines []string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		req.Header.Set(name, strings.TrimSpace(value))
	}
	req.Host = req.Header.Get("Host") // Go ignores a Host in req.Header
}

// dig returns the value at a dotted path of names and indexes, or "". A string comes
// without its quotes.
func dig(value json.RawMessage, path string) string {
	for step := range strings.SplitSeq(path, ".") {
		value = child(value, step)
	}
	var text string
	if err := json.Unmarshal(value, &text); err != nil {
		return string(value)
	}
	return text
}

// child returns an object's member or an array's element, or nil.
func child(value json.RawMessage, step string) json.RawMessage {
	var object map[string]json.RawMessage
	if err := json.Unmarshal(value, &object); err == nil {
		return object[step]
	}
	var array []json.RawMessage
	if err := json.Unmarshal(value, &array); err != nil {
		return nil
	}
	i, err := strconv.Atoi(step)
	if err != nil || i < 0 || i >= len(array) {
		return nil
	}
	return array[i]
}
