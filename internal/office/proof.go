package office

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"

	"github.com/go-json-experiment/json"

	"orderd/internal/db"
)

// secret signs the office's verdicts. A restored office has forgotten some, and takes
// them back from a box only with this proof. The secret is made with the database, so
// every backup has it.
type secret string

func readSecret(r db.Reader) (secret, error) {
	var text string
	err := r.QueryRow(`SELECT secret FROM office_secret`).Scan(&text)
	return secret(text), err
}

func (k secret) mac(message []byte) string {
	h := hmac.New(sha256.New, []byte(k))
	h.Write(message)
	return base64.RawURLEncoding.EncodeToString(h.Sum(nil)[:16])
}

// officeID names the office to its boxes, whatever its URL.
func (k secret) officeID() string { return k.mac([]byte("office")) }

// sign returns v with its proof. Boxes keep proofs for years, so what is signed can never change.
func (k secret) sign(box string, o origin, v verdict) (verdict, error) {
	signed := []any{
		box, o.Kind, o.ID, o.Client, o.Key, o.RequestHash, o.TakenAt, o.KeyWindow, o.Fields,
		v.Status, v.Reason, v.DuplicateOf, v.ConflictsWith,
	}
	message, err := json.Marshal(signed, json.Deterministic(true))
	if err != nil {
		return verdict{}, err
	}
	v.Proof = k.mac(message)
	return v, nil
}

// gave says whether this office gave the verdict to that box's object.
func (k secret) gave(box string, o origin, v verdict) bool {
	if v.Proof == "" {
		return false
	}
	signed, err := k.sign(box, o, v)
	return err == nil && hmac.Equal([]byte(signed.Proof), []byte(v.Proof))
}
