package sim

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
)

// rotationTime is how long a server may take to start signing with a new secret: two
// seconds for any command, and one because a timestamp has no fraction.
const rotationTime = 3 * time.Second

// verifier checks signatures as Standard Webhooks defines them. It shares no code
// with the sender.
type verifier struct {
	mu      sync.Mutex
	secrets []secret // oldest first
}

type secret struct {
	text     string
	issuedAt time.Time
}

func (v *verifier) addSecret(text string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.secrets = append(v.secrets, secret{text: text, issuedAt: time.Now()})
}

// verify demands the signatures of the current secret and of the one before it, and
// no others. It returns the time at which the request was signed.
func (v *verifier) verify(header http.Header, body []byte) (time.Time, error) {
	seconds, err := strconv.ParseInt(header.Get("Webhook-Timestamp"), 10, 64)
	if err != nil {
		return time.Time{}, err
	}
	signedAt := time.Unix(seconds, 0)
	content := fmt.Sprintf("%s.%d.%s", header.Get("Webhook-Id"), seconds, body)
	got := strings.Fields(header.Get("Webhook-Signature"))
	slices.Sort(got)

	v.mu.Lock()
	defer v.mu.Unlock()
	for i, current := range slices.Backward(v.secrets) {
		want := []string{current.sign(content)}
		if i > 0 {
			want = append(want, v.secrets[i-1].sign(content))
		}
		slices.Sort(want)
		if slices.Equal(got, want) {
			return signedAt, nil
		}
		if signedAt.Sub(current.issuedAt) >= rotationTime {
			break // no older secret can still have been the current one
		}
	}
	return time.Time{}, errors.New("it is not signed with the current secrets")
}

func (s secret) sign(content string) string {
	key, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(s.text, "whsec_")) // a bad one matches nothing
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(content))
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}
