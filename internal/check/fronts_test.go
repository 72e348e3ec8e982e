package check

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
)

// front stands before a toy, and gives it the manners of some kind of service.
// Each instance has its own.
type front func(http.Handler) http.Handler

func plain(toy http.Handler) http.Handler { return toy }

func lockedInProcess(toy http.Handler) http.Handler {
	var mu sync.Mutex
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		toy.ServeHTTP(w, r)
	})
}

func keysInProcess(toy http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", r.Host+r.Header.Get("Authorization"))
		toy.ServeHTTP(w, r)
	})
}

// turnsAway answers with status when away is true of a request's number.
func turnsAway(status int, away func(n int32) bool) front {
	return func(toy http.Handler) http.Handler {
		var requests atomic.Int32
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if away(requests.Add(1)) {
				w.WriteHeader(status)
				return
			}
			toy.ServeHTTP(w, r)
		})
	}
}

func runsOut(status int, after int32) front {
	return turnsAway(status, func(n int32) bool { return n > after })
}

func slowStart(toy http.Handler) http.Handler {
	return turnsAway(http.StatusServiceUnavailable, func(n int32) bool { return n <= 3 })(toy)
}

// only takes one method, at /a/KEY.
func only(method string) front {
	return func(toy http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			path, key, _ := strings.Cut(r.URL.Path[1:], "/")
			if r.Method != method || path == "a" && key == "" || strings.ContainsAny(key, `{"`) {
				w.WriteHeader(http.StatusMethodNotAllowed)
				return
			}
			toy.ServeHTTP(w, r)
		})
	}
}

// keyAsID lets the caller name the object, so two clients may use one id.
func keyAsID(toy http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Id", r.URL.Path)
		toy.ServeHTTP(w, r)
	})
}

// answers changes the toy's answers.
func answers(change func(status int, body string) (int, string)) front {
	return func(toy http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			answer := httptest.NewRecorder()
			toy.ServeHTTP(answer, r)
			status, body := change(answer.Code, answer.Body.String())
			w.WriteHeader(status)
			fmt.Fprint(w, body)
		})
	}
}

func succeedsWith(success int) front {
	return answers(func(status int, body string) (int, string) {
		if status == http.StatusOK {
			return success, body
		}
		return status, body
	})
}

func graphQL(toy http.Handler) http.Handler {
	return answers(func(status int, body string) (int, string) {
		if status == http.StatusOK {
			return status, strings.Replace(body, "{", `{"errors":[ ],`, 1)
		}
		return http.StatusOK, `{"errors":[{"message":"no"}],"data":null}`
	})(toy)
}
