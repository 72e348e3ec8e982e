package web

import (
	"net/http"
	"slices"
	"strings"
)

// rawQuery is the query without the parameter "_", which jQuery and others add to a
// GET to get past caches.
func (c *Call) rawQuery() string {
	query, method := c.Request.URL.RawQuery, c.Request.Method
	if query == "" || method != http.MethodGet && method != http.MethodHead {
		return query
	}
	return strings.Join(slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool {
		return strings.HasPrefix(parameter, "_=")
	}), "&")
}
