// Order places one order, however often it has to be sent. After a failure, run it again.
// It saves its key in intent.key, and needs BASE_URL and TOKEN.
// In a real program, github.com/hashicorp/go-retryablehttp can replace the loop.
package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strings"
	"time"
)

const order = `{"instrument":"US0378331005","side":"buy","amount":"100.00","currency":"EUR","client_order_id":%q}`

func main() {
	key, err := savedKey()
	if err != nil {
		log.Fatal(err)
	}
	for attempt := range 8 {
		status, body, err := send(key)
		if err == nil && status < 300 {
			fmt.Print(status, " ", body)
			if err := os.Remove("intent.key"); err != nil {
				log.Fatal(err)
			}
			return
		}
		if err == nil && status < 500 {
			log.Fatal("refused: ", body)
		}
		time.Sleep(250 * time.Millisecond << attempt)
	}
	log.Fatal("no result yet; run this again")
}

func savedKey() (string, error) {
	f, err := os.OpenFile("intent.key", os.O_RDWR|os.O_CREATE|os.O_SYNC, 0o600)
	if err != nil {
		return "", err
	}
	key, err := io.ReadAll(f)
	if err == nil && len(key) == 0 {
		key = []byte(rand.Text())
		_, err = f.Write(key)
	}
	return string(key), errors.Join(err, f.Close())
}

func send(key string) (status int, body string, err error) {
	req, err := http.NewRequest(http.MethodPost, os.Getenv("BASE_URL")+"/orders", strings.NewReader(fmt.Sprintf(order, key)))
	if err != nil {
		return 0, "", err
	}
	req.Header.Set("Authorization", "Bearer "+os.Getenv("TOKEN"))
	req.Header.Set("Idempotency-Key", key)
	res, err := (&http.Client{Timeout: 10 * time.Second}).Do(req)
	if err != nil {
		return 0, "", err
	}
	defer res.Body.Close()
	answer, err := io.ReadAll(res.Body)
	return res.StatusCode, string(answer), err
}
