//go:build unix

package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

func TestTheOpenAPIDocumentLeadsToItsServerBehindAPathPrefix(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).serve()
	target, err := url.Parse(s.client.URL)
	must(t, err)
	proxy := httptest.NewServer(http.StripPrefix("/broker/api", httputil.NewSingleHostReverseProxy(target)))
	defer proxy.Close()

	for _, base := range []string{s.client.URL, proxy.URL + "/broker/api"} {
		c := s.client
		c.URL = base
		var document struct{ Servers []struct{ URL string } }
		c.Get("/openapi.json").Decode(&document)

		// OpenAPI resolves a server's URL against the document's.
		source, err := url.Parse(base + "/openapi.json")
		must(t, err)
		server, err := source.Parse(document.Servers[0].URL)
		must(t, err)
		c.URL = strings.TrimSuffix(server.String(), "/")
		c.Post("/orders", base, apitest.Order).WantFirst(201)
	}
}

func TestAnIdleConnectionIsClosedAndItsAddressIsInTheLog(t *testing.T) {
	t.Parallel()
	cmd := deploySQLite(t).serveCommand("--idle-timeout", "50ms")
	s := start(t, cmd)
	conn, err := net.Dial("tcp", s.addr)
	must(t, err)
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(45*time.Second))) // less than the default timeout

	fmt.Fprint(conn, "GET /healthz HTTP/1.1\r\nHost: x\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n")
	readAnswer(t, conn).Want(200)
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("got %v, want the connection closed", err)
	}

	s.stop()
	if want := fmt.Sprintf(`"remote_addr":%q`, conn.LocalAddr()); !strings.Contains(s.log.String(), want) {
		t.Errorf("the log lacks %s:\n%s", want, &s.log)
	}
}

func TestASQLiteServerWarnsOfAnIgnoredDatabaseURL(t *testing.T) {
	t.Parallel()
	cmd := orderd(t, "--db", filepath.Join(t.TempDir(), "orderd.db"), "--addr", "127.0.0.1:0")
	cmd.Env = append(os.Environ(), "DATABASE_URL=postgres://u:hunter2@127.0.0.1/orders")
	s := start(t, cmd)
	s.stop()
	if log := s.log.String(); !strings.Contains(log, "set ORDERD_DB") || strings.Contains(log, "hunter2") {
		t.Errorf("got %s", log)
	}
}
