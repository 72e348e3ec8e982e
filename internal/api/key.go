package api

import (
	"errors"

	"orderd/internal/db"
	"orderd/internal/problem"
	"orderd/internal/web"
)

// usedKey is the body of GET /replays.
type usedKey struct {
	Key       string  `json:"key"`
	Method    string  `json:"method"`
	Path      string  `json:"path"`
	Hash      string  `json:"request_hash"`
	Status    int     `json:"status"`
	Response  db.JSON `json:"response"`
	CreatedAt db.Time `json:"created_at"`
	ExpiresAt db.Time `json:"expires_at"`
}

// Key shows a client what one of its keys holds.
func (a *API) Key(c *web.Call) error {
	key, err := c.QueriedKey()
	if err != nil {
		return err
	}
	row := a.DB.QueryRow(`
		SELECT method, path, request_hash, response_status, response_body, created_at, expires_at
		FROM request_replays
		WHERE client_id = $1 AND request_key = $2 AND expires_at > now_ms()`,
		c.Caller.ID, key)

	used := usedKey{Key: key}
	err = row.Scan(&used.Method, &used.Path, &used.Hash, &used.Status, &used.Response, &used.CreatedAt, &used.ExpiresAt)
	if errors.Is(err, db.ErrNoRows) {
		return problem.New(problem.NotFound, "The key holds nothing now. An attempt that went unanswered may still commit, "+
			"so only a retry with the same key settles it")
	}
	if err != nil {
		return err
	}
	used.CreatedAt = a.DB.Wall(used.CreatedAt)
	used.ExpiresAt = a.DB.Wall(used.ExpiresAt)
	return c.Reply(used, nil)
}
