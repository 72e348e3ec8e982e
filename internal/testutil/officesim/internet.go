package officesim

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync/atomic"

	"orderd/internal/testutil/simhost"
)

const (
	officeHost   = "office.test"
	receiverHost = "receiver.test"
	loginHost    = "login.test" // to which portals redirect
)

// portal is something that answers in the office's place.
type portal struct {
	name        string
	status      int
	contentType string
	body        string
	echoes      bool // the body is that of the request
	forwards    bool // the office does get the request, but its answer is dropped
	caches      bool // the office answers one request, and all others get that answer
	cached      atomic.Pointer[[]byte]
}

func drawPortal(dice simhost.Dice) *portal {
	const html, json = "text/html", "application/json"
	return simhost.OneOf(dice,
		&portal{name: "a login page", status: 200, contentType: html, body: "<!DOCTYPE html><p>Sign in to use this network"},
		&portal{name: "an empty JSON object", status: 200, contentType: json, body: "{}"},
		&portal{name: "another API", status: 200, contentType: json, body: `{"ok":true,"version":1,"data":[]}`},
		&portal{name: "an echo", status: 200, contentType: json, echoes: true},
		&portal{name: "no content", status: 204},
		&portal{name: "a redirect", status: simhost.OneOf(dice, 302, 307)},
		&portal{name: "a proxy's error", status: simhost.OneOf(dice, 400, 401, 403, 404, 413, 422, 502), contentType: html, body: "<h1>Error</h1>"},
		&portal{name: "a proxy that drops the answers", forwards: true},
		&portal{name: "a proxy that drops the answers", forwards: true},
	)
}

// internet serves all that is not the office: portals, and a receiver of webhooks.
type internet struct {
	story    *simhost.Story
	listener *simhost.Listener
	server   *http.Server
}

// portalConn is a connection that a portal has caught.
type portalConn struct {
	net.Conn
	portal *portal
}

type portalKey struct{}

func newInternet(story *simhost.Story) *internet {
	n := &internet{story: story, listener: simhost.NewListener(context.Background())}
	n.server = &http.Server{Handler: n, ConnContext: func(ctx context.Context, c net.Conn) context.Context {
		if caught, ok := c.(portalConn); ok {
			return context.WithValue(ctx, portalKey{}, caught.portal)
		}
		return ctx
	}}
	go n.server.Serve(n.listener) //nolint:errcheck // it ends at close
	return n
}

func (n *internet) close() {
	n.listener.Close()
	n.server.Close()
}

func (n *internet) accept(address string, c net.Conn) {
	if strings.HasPrefix(address, loginHost) {
		n.story.Fail("only the office's answer counts", "a box has followed a redirect")
	}
	n.listener.Offer(c)
}

func (n *internet) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, err := io.ReadAll(req.Body)
	p, caught := req.Context().Value(portalKey{}).(*portal)
	if err != nil || !caught {
		return // the receiver accepts everything
	}
	if !p.echoes {
		body = []byte(p.body)
	} else if encoding := req.Header.Get("Content-Encoding"); encoding != "" {
		w.Header().Set("Content-Encoding", encoding)
	}
	w.Header().Set("Content-Type", p.contentType)
	w.Header().Set("Location", "http://"+loginHost+"/")
	w.WriteHeader(p.status)
	_, _ = w.Write(body)
}

// route returns the far end of a box's link.
func (l *life) route(b *box) func(address string, c net.Conn) {
	return func(address string, c net.Conn) {
		p := b.portal.Load()
		switch {
		case b.cutOff.Load():
			c.Close()
		case !strings.HasPrefix(address, officeHost):
			l.internet.accept(address, c)
		case p == nil:
			l.office.Accept(c)
		case p.forwards:
			dropAnswer(c, l.office.Server)
		case p.caches:
			p.answerFromCache(c, l.office.Server)
		default:
			l.internet.accept(address, portalConn{c, p})
		}
	}
}

func (p *portal) answerFromCache(c net.Conn, office *simhost.Server) {
	defer c.Close()
	req, err := http.ReadRequest(bufio.NewReader(c))
	if err != nil {
		return
	}
	request, err := httputil.DumpRequest(req, true)
	if err != nil {
		return
	}
	if p.cached.Load() == nil {
		answer, err := ask(office, request)
		if err != nil {
			return
		}
		p.cached.Store(&answer)
	}
	_, _ = c.Write(*p.cached.Load())
}

// ask returns the office's answer to a request. Both are as on the wire.
func ask(office *simhost.Server, request []byte) ([]byte, error) {
	ours, theirs := net.Pipe()
	defer ours.Close()
	office.Accept(theirs)
	if _, err := ours.Write(request); err != nil {
		return nil, err
	}
	res, err := http.ReadResponse(bufio.NewReader(ours), nil)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	res.Close = true
	return httputil.DumpResponse(res, true)
}

// dropAnswer passes a request on, and reports a timeout once the office has answered it.
func dropAnswer(c net.Conn, office *simhost.Server) {
	defer c.Close()
	ours, theirs := net.Pipe()
	office.Accept(theirs)
	go func() {
		defer ours.Close()
		_, _ = io.Copy(ours, c)
	}()
	_, _ = ours.Read(make([]byte, 1))
	ours.Close()
	_, _ = io.WriteString(c, "HTTP/1.1 504 Gateway Timeout\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
}
