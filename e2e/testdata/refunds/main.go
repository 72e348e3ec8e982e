// A stranger's service, in a module of its own, that uses a copy of
// examples/go/idempotent. Its commands are create, count and serve ADDRESS.
package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"strings"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"shop/idempotent"
)

func main() {
	window := flag.Duration("window", time.Hour, "how long a key lasts")
	flag.Parse()

	source := os.Getenv("SHOP_DB")
	driver, dialect := "sqlite", idempotent.SQLite
	if strings.Contains(source, "://") {
		driver, dialect = "pgx", idempotent.PostgreSQL
	}
	db, err := sql.Open(driver, source)
	must(err)
	db.SetMaxOpenConns(4)
	db.SetMaxIdleConns(4)

	switch flag.Arg(0) {
	case "create":
		_, err := db.Exec(`CREATE TABLE refunds (id TEXT PRIMARY KEY, payment TEXT NOT NULL)`)
		must(err)
	case "count":
		var count int
		must(db.QueryRow(`SELECT count(*) FROM refunds WHERE payment = 'p7'`).Scan(&count))
		fmt.Println(count)
	case "serve":
		client := func(r *http.Request) string { return r.Header.Get("X-User") }
		keys, err := idempotent.New(context.Background(), idempotent.Config{DB: db, Dialect: dialect, Client: client, Window: *window})
		must(err)
		http.Handle("POST /payments/{id}/refunds", keys.Handle(refund))
		must(http.ListenAndServe(flag.Arg(1), nil))
	}
}

func refund(tx *sql.Tx, r *http.Request) (idempotent.Response, error) {
	var body struct{ Cents int }
	err := json.NewDecoder(r.Body).Decode(&body)
	if err != nil || body.Cents < 1 {
		return idempotent.Refuse(http.StatusBadRequest, "cents must be above zero"), nil
	}
	id := rand.Text()
	_, err = tx.ExecContext(r.Context(), `INSERT INTO refunds VALUES ($1, $2)`, id, r.PathValue("id"))
	if err != nil {
		return idempotent.Response{}, err
	}
	return idempotent.Response{Status: http.StatusCreated, Body: map[string]string{"id": id}}, nil
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
