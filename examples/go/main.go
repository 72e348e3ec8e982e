// A parcel service whose POSTs are safe to retry. It shows how to use the package
// in ./idempotent, which is the part to copy.
package main

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"orderd/examples/go/idempotent"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8081", "where to listen")
	name := flag.String("db", "parcels.db", "an SQLite file, or a postgres:// URL")
	window := flag.Duration("window", 24*time.Hour, "how long a key lasts")
	flag.Parse()

	open, dialect := openSQLite, idempotent.SQLite
	if strings.Contains(*name, "://") {
		open, dialect = openPostgres, idempotent.PostgreSQL
	}
	db, err := open(*name)
	if err != nil {
		log.Fatal(err)
	}

	ctx := context.Background()
	keys, err := idempotent.New(ctx, idempotent.Config{DB: db, Dialect: dialect, Client: clientName, Window: *window})
	if err != nil {
		log.Fatal(err)
	}
	go keys.Sweep(ctx)

	server := http.Server{Addr: *addr, Handler: routes(keys), ReadTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

func routes(keys *idempotent.Keys) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /parcels", keys.Handle(sendParcel))
	mux.Handle("POST /parcels/{id}/returns", keys.Handle(returnParcel))
	mux.Handle("POST /pickups", keys.Handle(bookPickup))
	return mux
}

var bearer = regexp.MustCompile(`^Bearer ([!-~]{1,255})$`)

// clientName takes the token for the client's name. Put your own check here.
func clientName(r *http.Request) string {
	match := bearer.FindStringSubmatch(r.Header.Get("Authorization"))
	if match == nil {
		return ""
	}
	return match[1]
}

func sendParcel(tx *sql.Tx, r *http.Request) (idempotent.Response, error) {
	var parcel struct{ Grams int }
	_ = json.NewDecoder(r.Body).Decode(&parcel) // a value of the wrong type leaves Grams at 0
	if parcel.Grams < 1 || parcel.Grams > 30_000 {
		return idempotent.Refuse(http.StatusBadRequest, "grams must be a whole number from 1 to 30000"), nil
	}
	var id int
	err := tx.QueryRow(`INSERT INTO parcels (client, grams) VALUES ($1, $2) RETURNING id`, clientName(r), parcel.Grams).Scan(&id)
	if err != nil {
		return idempotent.Response{}, err
	}
	return created("/parcels", id), nil
}

func returnParcel(tx *sql.Tx, r *http.Request) (idempotent.Response, error) {
	parcel, _ := strconv.ParseInt(r.PathValue("id"), 10, 64) // 0, which no parcel has, if it is not a number
	var id int
	err := tx.QueryRow(`INSERT INTO returns (parcel) SELECT id FROM parcels WHERE id = $1 AND client = $2 RETURNING id`,
		parcel, clientName(r)).Scan(&id)
	if errors.Is(err, sql.ErrNoRows) {
		return idempotent.Refuse(http.StatusNotFound, "there is no such parcel"), nil
	}
	if err != nil {
		return idempotent.Response{}, err
	}
	return created("/returns", id), nil
}

func bookPickup(tx *sql.Tx, r *http.Request) (idempotent.Response, error) {
	var pickup struct{ Address string }
	_ = json.NewDecoder(r.Body).Decode(&pickup)
	// PostgreSQL's text cannot hold U+0000.
	if pickup.Address == "" || strings.Contains(pickup.Address, "\x00") {
		return idempotent.Refuse(http.StatusBadRequest, "address must be a string, not empty, and without U+0000"), nil
	}
	var id int
	err := tx.QueryRow(`INSERT INTO pickups (client, address) VALUES ($1, $2) RETURNING id`, clientName(r), pickup.Address).Scan(&id)
	if err != nil {
		return idempotent.Response{}, err
	}
	return created("/pickups", id), nil
}

func created(collection string, id int) idempotent.Response {
	return idempotent.Response{
		Status:   http.StatusCreated,
		Location: fmt.Sprintf("%s/%d", collection, id),
		Body:     map[string]int{"id": id},
	}
}

const tables = `
CREATE TABLE IF NOT EXISTS parcels (id INTEGER PRIMARY KEY, client TEXT NOT NULL, grams INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS returns (id INTEGER PRIMARY KEY, parcel BIGINT NOT NULL);
CREATE TABLE IF NOT EXISTS pickups (id INTEGER PRIMARY KEY, client TEXT NOT NULL, address TEXT NOT NULL);`

func openSQLite(file string) (*sql.DB, error) {
	db, err := sql.Open("sqlite", file+"?_pragma=busy_timeout(10000)&_pragma=synchronous(FULL)&_pragma=journal_mode(WAL)")
	if err != nil {
		return nil, err
	}
	_, err = db.Exec(tables)
	return db, err
}

func openPostgres(url string) (*sql.DB, error) {
	db, err := sql.Open("pgx", url)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(10)
	db.SetMaxIdleConns(10)
	schema := strings.ReplaceAll(tables, "INTEGER PRIMARY KEY", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY")
	// Without the lock, two instances that start together can collide.
	_, err = db.Exec(`SELECT pg_advisory_xact_lock(0);` + schema)
	return db, err
}
