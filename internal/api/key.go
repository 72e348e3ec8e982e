package api

import (
	"errors"

	"orderd/internal/db"
	"orderd/internal/problem"
	"orderd/internal/web"
)

// Key shows a client what one of its keys holds.
func (a *API) Key(c *web.Call) (err error) {
	var held struct {
		Key       string  `json:"key"`
		Method    string  `json:"method"`
		Path      string  `json:"path"`
		Hash      string  `json:"request_hash"`
		Status    int     `json:"status"`
		Response  db.JSON `json:"response"`
		CreatedAt db.Time `json:"created_at"`
		ExpiresAt db.Time `json:"expires_at"`
	}
	if held.Key, err = c.QueriedKey(); err != nil {
		return err
	}
	err = a.DB.QueryRow(`SELECT method, path, request_hash, response_status, response_body, created_at, expires_at
		FROM request_replays WHERE client_id = $1 AND request_key = $2 AND expires_at > now_ms()`, c.Caller.ID, held.Key,
	).Scan(&held.Method, &held.Path, &held.Hash, &held.Status, &held.Response, &held.CreatedAt, &held.ExpiresAt)
	if errors.Is(err, db.ErrNoRows) {
		return problem.New(problem.NotFound, "The key holds nothing now. An attempt that went unanswered may still commit, "+
			"so only a retry with the same key settles it")
	} else if err != nil {
		return err
	}
	held.CreatedAt, held.ExpiresAt = a.DB.Wall(held.CreatedAt), a.DB.Wall(held.ExpiresAt)
	return c.Reply(held, nil)
}
