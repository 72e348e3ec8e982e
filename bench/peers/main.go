// Peers are what one might run instead of orderd, and exist to be timed. They
// have no authentication, validation, events or logs.
package main

import (
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"log"
	"net/http"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/idempotency"
	"github.com/google/uuid"
	"github.com/gorilla/mux"
	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"
)

const (
	schema = `
CREATE TABLE IF NOT EXISTS orders (id TEXT PRIMARY KEY, client_id TEXT, instrument TEXT, side TEXT,
	amount TEXT, currency TEXT, status TEXT, created_at TEXT);
CREATE INDEX IF NOT EXISTS orders_client ON orders (client_id, id);
CREATE TABLE IF NOT EXISTS request_replays (client_id TEXT, request_key TEXT, method TEXT, path TEXT,
	request_hash TEXT, response_body TEXT, created_at BIGINT, expires_at BIGINT, UNIQUE (client_id, request_key));
CREATE INDEX IF NOT EXISTS replays_expiry ON request_replays (expires_at);`
	findReplay   = `SELECT request_hash, response_body FROM request_replays WHERE client_id = $1 AND request_key = $2`
	insertOrder  = `INSERT INTO orders VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`
	insertReplay = `INSERT INTO request_replays VALUES ($1, $2, 'POST', '/orders', $3, $4, $5, $6)`
)

func main() {
	name := flag.String("peer", "", "ceiling, sqlite, postgres, fiber or fiber-sqlite")
	addr, db := flag.String("addr", "", "where to listen"), flag.String("db", "", "a file or a URL")
	flag.Parse()
	file := "file:" + *db + "?_txlock=immediate&_pragma=busy_timeout(10000)&_pragma=journal_mode(WAL)&_pragma=synchronous(FULL)"
	switch *name {
	case "ceiling":
		log.Fatal(serveMux(*addr, func(*request) error { return nil }))
	case "sqlite":
		log.Fatal(serveMux(*addr, textbook(open("sqlite", file, 4), open("sqlite", file, 1))))
	case "postgres":
		pool := open("pgx", *db, 16)
		log.Fatal(serveMux(*addr, textbook(pool, pool)))
	case "fiber":
		log.Fatal(serveFiber(*addr, func(*request) error { return nil }))
	case "fiber-sqlite":
		write := open("sqlite", file, 1)
		log.Fatal(serveFiber(*addr, func(r *request) error { return r.insertOrder(write.Exec) }))
	default:
		log.Fatal("unknown -peer")
	}
}

func open(driver, name string, conns int) *sql.DB {
	db, err := sql.Open(driver, name)
	if err == nil {
		db.SetMaxOpenConns(conns)
		db.SetMaxIdleConns(conns)
		_, err = db.Exec(schema)
	}
	if err != nil {
		log.Fatal(err)
	}
	return db
}

type request struct {
	client, key, hash string
	response          []byte
	order             struct {
		ID         string `json:"id"`
		Instrument string `json:"instrument"`
		Side       string `json:"side"`
		Amount     string `json:"amount"`
		Currency   string `json:"currency"`
		Status     string `json:"status"`
		CreatedAt  string `json:"created_at"`
	}
}

type store func(*request) error

func (s store) handle(client, key string, body []byte) ([]byte, error) {
	r := &request{client: client, key: key}
	var document any
	if err := errors.Join(json.Unmarshal(body, &document), json.Unmarshal(body, &r.order)); err != nil {
		return nil, err
	}
	canonical, _ := json.Marshal(document)
	sum := sha256.Sum256(canonical)
	r.hash = hex.EncodeToString(sum[:])
	r.order.ID, r.order.Status = uuid.Must(uuid.NewV7()).String(), "new"
	r.order.CreatedAt = time.Now().UTC().Format(time.RFC3339Nano)
	r.response, _ = json.Marshal(r.order)
	err := s(r)
	return r.response, err
}

func (r *request) insertOrder(exec func(string, ...any) (sql.Result, error)) error {
	o := r.order
	_, err := exec(insertOrder, o.ID, r.client, o.Instrument, o.Side, o.Amount, o.Currency, o.Status, o.CreatedAt)
	return err
}

// textbook looks the key up, and then has one transaction for each request.
func textbook(read, write *sql.DB) store {
	find := func(r *request) error {
		return read.QueryRow(findReplay, r.client, r.key).Scan(new(string), &r.response)
	}
	return func(r *request) error {
		if err := find(r); !errors.Is(err, sql.ErrNoRows) {
			return err
		}
		tx, err := write.Begin()
		if err != nil {
			return err
		}
		if err := r.insertOrder(tx.Exec); err != nil {
			return errors.Join(err, tx.Rollback())
		}
		now := time.Now().UnixMilli()
		if _, err := tx.Exec(insertReplay, r.client, r.key, r.hash, string(r.response), now, now+86_400_000); err != nil {
			return errors.Join(tx.Rollback(), find(r))
		}
		return tx.Commit()
	}
}

func serveMux(addr string, s store) error {
	router := mux.NewRouter()
	router.HandleFunc("/orders", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		response, err := s.handle(r.Header.Get("Authorization"), r.Header.Get("Idempotency-Key"), body)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusCreated)
		_, _ = w.Write(response)
	}).Methods(http.MethodPost)
	return http.ListenAndServe(addr, router)
}

// serveFiber has the middleware's default settings, and so its default header.
func serveFiber(addr string, s store) error {
	app := fiber.New()
	app.Use(idempotency.New())
	app.Post("/orders", func(c fiber.Ctx) error {
		response, err := s.handle(c.Get("Authorization"), "", c.Body())
		if err != nil {
			return err
		}
		return c.Status(http.StatusCreated).Send(response)
	})
	return app.Listen(addr, fiber.ListenConfig{DisableStartupMessage: true})
}
