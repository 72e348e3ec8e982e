package idempotent

// This file is inside the package, and so has no import path to change when the
// folder is copied. In your own code, write idempotent.New and so on.

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	_ "modernc.org/sqlite"
)

func Example() {
	db, err := sql.Open("sqlite", ":memory:?_pragma=busy_timeout(10000)")
	if err != nil {
		log.Fatal(err)
	}
	db.SetMaxOpenConns(1) // each connection to :memory: would be another database
	if _, err := db.Exec(`CREATE TABLE refunds (id INTEGER PRIMARY KEY, payment TEXT)`); err != nil {
		log.Fatal(err)
	}

	keys, err := New(context.Background(), Config{
		DB:      db,
		Dialect: SQLite,
		Client:  func(*http.Request) string { return "alice" }, // your authentication goes here
		Window:  24 * time.Hour,
	})
	if err != nil {
		log.Fatal(err)
	}

	refund := func(tx *sql.Tx, r *http.Request) (Response, error) {
		var id int
		err := tx.QueryRow(`INSERT INTO refunds (payment) VALUES ($1) RETURNING id`, r.PathValue("id")).Scan(&id)
		if err != nil {
			return Response{}, err
		}
		return Response{Status: http.StatusCreated, Body: map[string]int{"id": id}}, nil
	}
	mux := http.NewServeMux()
	mux.Handle("POST /payments/{id}/refunds", keys.Handle(refund))

	post := func(path, key string) {
		r := httptest.NewRequest("POST", path, nil)
		r.Header.Set("Idempotency-Key", key)
		w := httptest.NewRecorder()
		mux.ServeHTTP(w, r)
		fmt.Println(w.Code, w.Body)
	}
	post("/payments/7/refunds", "abc")
	post("/payments/7/refunds", "abc") // a retry
	post("/payments/8/refunds", "abc") // the same key for another payment
	post("/payments/8/refunds", "xyz")

	// Output:
	// 201 {"id":1}
	// 201 {"id":1}
	// 422 {"error":"idempotency_endpoint_mismatch"}
	// 201 {"id":2}
}
