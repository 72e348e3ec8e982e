package web

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/rs/cors"
)

// preflightSeconds is how long a browser may remember that it may call.
const preflightSeconds = 600

// AllowOrigins lets pages from origins call h. With none, it adds nothing.
func AllowOrigins(origins []string, h http.Handler) http.Handler {
	if len(origins) == 0 {
		return h // the library would take an empty list for all
	}
	return cors.New(cors.Options{
		AllowedOrigins: origins,
		// More methods than the routes take, so that a page can read a 405.
		AllowedMethods: []string{http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete},
		AllowedHeaders: []string{"*"}, // a page may add headers of its own, as any other client may
		ExposedHeaders: []string{"Location", "Idempotent-Replayed", "Idempotency-Expires", "Retry-After", "X-Request-Id"},
		MaxAge:         preflightSeconds,
	}).Handler(h)
}

// ParseOrigins writes each origin as a browser sends it, and refuses what no
// browser would send. "*" is every origin.
func ParseOrigins(given []string) ([]string, error) {
	var origins []string
	for _, text := range given {
		origin, ok := parseOrigin(text)
		if !ok {
			return nil, fmt.Errorf("--cors-origin %q: give a scheme, an ASCII host and perhaps a port, with no path, such as https://app.example.com or http://localhost:5173", text)
		}
		origins = append(origins, origin)
	}
	return origins, nil
}

var originShape = regexp.MustCompile(`^[a-z][a-z0-9+.-]*://([a-z0-9._-]+|\[[0-9a-f:]+\])(:[1-9][0-9]*)?$`)

func parseOrigin(text string) (string, bool) {
	if text == "*" {
		return text, true
	}
	origin := strings.TrimSuffix(strings.ToLower(text), "/")
	u, err := url.Parse(origin)
	if err != nil || !originShape.MatchString(origin) {
		return "", false
	}
	port := u.Port()
	if port == "" {
		return origin, true
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", false
	}
	// A browser leaves out the scheme's default port.
	if (u.Scheme == "http" && port == "80") || (u.Scheme == "https" && port == "443") {
		return strings.TrimSuffix(origin, ":"+port), true
	}
	return origin, true
}
