package webhook

import (
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"

	"orderd/internal/host"
	"orderd/internal/testutil/apitest"
)

func TestAnHTTPSProxyMayOfferHTTP2(t *testing.T) {
	receiver := httptest.NewTLSServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer receiver.Close()
	proxy := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		far, err := net.Dial("tcp", receiver.Listener.Addr().String())
		if err != nil {
			panic(err)
		}
		defer far.Close()
		near, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			panic(err)
		}
		defer near.Close()
		_, _ = io.WriteString(near, "HTTP/1.1 200 OK\r\n\r\n")
		go io.Copy(near, far) //nolint:errcheck // the outcome shows a failure
		_, _ = io.Copy(far, near)
	}))
	proxy.TLS = &tls.Config{NextProtos: []string{"h2", "http/1.1"}}
	proxy.EnableHTTP2 = true
	proxy.StartTLS()
	defer proxy.Close()

	ca := apitest.PEMFile(t, proxy)
	m := host.Real()
	m.Proxy = http.ProxyURL(&url.URL{Scheme: "https", Host: proxy.Listener.Addr().String()})
	p, err := NewPoster(m, Target{URL: receiver.URL, CAFile: ca, TimeoutMS: 60_000})
	must(t, err)
	defer p.Close()
	if got := p.Post(t.Context(), "evt_1", nil); got.Verdict != Delivered {
		t.Errorf("got %+v", got)
	}
}
