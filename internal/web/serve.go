package web

import (
	"context"
	"log"
	"net"
	"net/http"
	"time"
)

const maxHeaderBytes = 16 << 10

// Timeouts bound how long a caller can hold a connection.
type Timeouts struct {
	Header time.Duration // for the TLS handshake, and then for the header
	Read   time.Duration // for the whole request
	Write  time.Duration // from the end of the header to the end of the response
	Idle   time.Duration // between requests
	Stop   time.Duration // for the requests under way to finish
}

// DefaultTimeouts let a 64 KiB body through at 20 kbit/s, and leave time to
// answer after the slowest body or the longest wait on the feed.
func DefaultTimeouts() Timeouts {
	return Timeouts{
		Header: 10 * time.Second,
		Read:   30 * time.Second,
		Write:  time.Minute,
		Idle:   time.Minute,
		Stop:   35 * time.Second,
	}
}

// Serve answers on l until ctx ends, and then shuts down gracefully. The requests'
// contexts end with ctx, so that long polls return at once.
func Serve(ctx context.Context, l net.Listener, h http.Handler, t Timeouts, errorLog *log.Logger) error {
	s := &http.Server{
		Handler:           h,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: t.Header,
		ReadTimeout:       t.Read,
		WriteTimeout:      t.Write,
		IdleTimeout:       t.Idle,
		MaxHeaderBytes:    maxHeaderBytes,
		ConnState:         noteHeader,
		ErrorLog:          errorLog,
	}
	failed := make(chan error, 1)
	go func() { failed <- s.Serve(l) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), t.Stop)
	defer cancel()
	if err := s.Shutdown(grace); err != nil {
		errorLog.Print("closing the connections that did not finish in time")
		return s.Close()
	}
	return nil
}
