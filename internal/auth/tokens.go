// Package auth knows who may call: clients, operators and their tokens.
package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"orderd/internal/db"
)

// Role is the kind of a caller.
type Role string

// The roles. Nobody is that of a caller without a token.
const (
	Nobody   Role = ""
	Client   Role = "client"
	Operator Role = "operator"
	Box      Role = "box"
)

func (r Role) plural() string {
	if r == Box {
		return "boxes"
	}
	return string(r) + "s"
}

// Identity is a client, an operator or a box.
type Identity struct {
	ID   int64
	Name string
	Role Role
}

// validName is strict, since names appear in URLs, logs and tables.
var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._@-]{0,63}$`)

// CheckName says what is wrong with a name.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return errors.New("a name is 1 to 64 ASCII letters, digits and . _ @ - and starts with a letter or digit")
	}
	return nil
}

// BoxSeparator joins the names of a box and of its client, as an office knows that
// client: north:alice. CheckName refuses it, so no token can be made for such a name.
const BoxSeparator = ":"

// CheckFullName is CheckName for a name that may be that of a box's client.
func CheckFullName(name string) error {
	box, client, ofBox := strings.Cut(name, BoxSeparator)
	if ofBox && CheckName(box) == nil {
		return CheckName(client)
	}
	return CheckName(name)
}

// Find returns the client or operator of that name, or db.ErrNoRows.
func Find(r db.Reader, name string) (Identity, error) {
	who := Identity{Name: name}
	if CheckFullName(name) != nil {
		return who, db.ErrNoRows
	}
	err := r.QueryRow(`SELECT id, role FROM clients WHERE name = $1`, name).Scan(&who.ID, &who.Role)
	return who, err
}

// Register returns the caller of that name. If there is none, it adds one with the role.
func Register(tx db.Tx, name string, role Role) (Identity, error) {
	if err := tx.Exec(`INSERT INTO clients (name, role) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING`, name, role); err != nil {
		return Identity{}, err
	}
	return Find(tx, name)
}

// Add makes the caller if it is new, and returns a new token.
func Add(tx db.Tx, name string, role Role) (string, error) {
	if err := CheckName(name); err != nil {
		return "", err
	}
	who, err := Register(tx, name, role)
	if err != nil {
		return "", err
	}
	if who.Role != role {
		return "", fmt.Errorf("%s already has the role %s; choose another name", name, who.Role)
	}
	// The id is part of the token, so whoever finds a token can revoke it.
	id := strings.ToLower(rand.Text()[:10])
	token := "ord_" + id + "_" + strings.ToLower(rand.Text())
	err = tx.Exec(`INSERT INTO tokens (id, client_id, hash, created_at) VALUES ($1, $2, $3, $4)`,
		id, who.ID, hash(token), tx.Now().Wall)
	if err != nil {
		return "", err
	}
	return token, nil
}

// hash is what is stored of a token. A token has 130 random bits, so a fast hash is enough.
func hash(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// Info is what may be shown of a token.
type Info struct {
	ID        string
	Name      string
	Role      Role
	CreatedAt db.Time
}

// List returns the tokens that work, oldest first.
func List(r db.Reader) ([]Info, error) {
	var all []Info
	for row := range r.Query(`SELECT t.id, c.name, c.role, t.created_at
		FROM tokens t JOIN clients c ON c.id = t.client_id ORDER BY t.created_at, t.id`) {
		var t Info
		if err := row.Scan(&t.ID, &t.Name, &t.Role, &t.CreatedAt); err != nil {
			return nil, err
		}
		all = append(all, t)
	}
	return all, nil
}

// Revoke deletes a token, given whole or by its id. Its client's orders and keys stay.
func Revoke(tx db.Tx, id string) error {
	if rest, whole := strings.CutPrefix(id, "ord_"); whole {
		id, _, _ = strings.Cut(rest, "_")
	}
	found, err := tx.ExecChanged(`DELETE FROM tokens WHERE id = $1`, id)
	if err != nil {
		return err
	}
	if !found {
		return errors.New("no token has that id; orderd token list shows the ids")
	}
	return nil
}
