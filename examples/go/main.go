// A parcel service whose POSTs are safe to retry. The first part is the
// application, for you to replace. The rest is the pattern, for you to keep.
// ../README.md has the seven rules that the comments cite.
package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/big"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext" // for RFC 8785
	_ "github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"
)

// ---- The application ----

const tables = `
CREATE TABLE IF NOT EXISTS parcels (id INTEGER PRIMARY KEY, client TEXT NOT NULL, grams INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS pickups (id INTEGER PRIMARY KEY, client TEXT NOT NULL, address TEXT NOT NULL);`

func main() {
	addr := flag.String("addr", "127.0.0.1:8081", "where to listen")
	name := flag.String("db", "parcels.db", "an SQLite file, or a postgres:// URL")
	window := flag.Duration("window", 24*time.Hour, "how long a key lasts")
	if flag.Parse(); *window < time.Millisecond {
		log.Fatal("--window must be at least 1ms, or every retry makes a duplicate")
	}
	open := openSQLite
	if strings.Contains(*name, "://") {
		open = openPostgres
	}
	db, err := open(*name)
	if err != nil {
		log.Fatal(err)
	}
	k := keys{db, *window, time.Now}
	go k.sweep()
	server := http.Server{Addr: *addr, Handler: routes(k), ReadTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

func routes(k keys) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("POST /parcels", k.handle(sendParcel))
	mux.Handle("POST /pickups", k.handle(bookPickup))
	return mux
}

var validToken = regexp.MustCompile(`^[!-~]{1,255}$`)

// authenticate takes the token for the client's name. Put your own check here.
func authenticate(r *http.Request) (client string, ok bool) {
	client, ok = strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return client, ok && validToken.MatchString(client)
}

func sendParcel(tx *sql.Tx, req request) (response, error) {
	var parcel struct{ Grams int }
	_ = json.Unmarshal(req.payload, &parcel) // a value of the wrong type leaves Grams at 0
	if parcel.Grams < 1 || parcel.Grams > 30_000 {
		return refuse(400, "grams must be a whole number from 1 to 30000"), nil
	}
	var id int64
	err := tx.QueryRow(`INSERT INTO parcels (client, grams) VALUES ($1, $2) RETURNING id`, req.client, parcel.Grams).Scan(&id)
	return response{status: 201, location: fmt.Sprint("/parcels/", id), body: fmt.Sprintf(`{"id":%d,"grams":%d}`, id, parcel.Grams)}, err
}

func bookPickup(tx *sql.Tx, req request) (response, error) {
	var pickup struct{ Address string }
	_ = json.Unmarshal(req.payload, &pickup)
	if pickup.Address == "" || strings.Contains(pickup.Address, "\x00") { // PostgreSQL's text cannot hold it
		return refuse(400, "address must be a string, not empty, and without U+0000"), nil
	}
	var id int64
	err := tx.QueryRow(`INSERT INTO pickups (client, address) VALUES ($1, $2) RETURNING id`, req.client, pickup.Address).Scan(&id)
	return response{status: 201, location: fmt.Sprint("/pickups/", id), body: fmt.Sprintf(`{"id":%d}`, id)}, err
}

// ---- The database: keep one of the two ----

type database struct {
	*sql.DB
	// lock comes first in a transaction. It gets the key until that ends, unless a rival has it.
	lock func(tx *sql.Tx, req request) (got bool, err error)
}

// openSQLite sets three things that the pattern needs:
//
//   - _txlock=immediate makes Begin say BEGIN IMMEDIATE, which takes the write
//     lock at once, and so every key. After a plain BEGIN, two rivals both read, and
//     the second to write fails with "database is locked" however long it may wait.
//   - busy_timeout is how long Begin waits for that lock.
//   - synchronous(FULL) puts a commit on the disk before it is answered.
func openSQLite(file string) (database, error) {
	db, err := sql.Open("sqlite", file+"?_txlock=immediate&_pragma=busy_timeout(10000)&_pragma=synchronous(FULL)&_pragma=journal_mode(WAL)")
	if err == nil {
		_, err = db.Exec(tables + replaysTable)
	}
	return database{db, func(*sql.Tx, request) (bool, error) { return true, nil }}, err
}

func openPostgres(url string) (database, error) {
	db, err := sql.Open("pgx", url)
	if err == nil {
		db.SetMaxOpenConns(10)
		db.SetMaxIdleConns(10)
		// The lock is for instances that start at the same moment.
		_, err = db.Exec(`SELECT pg_advisory_xact_lock(0);` + strings.ReplaceAll(tables+replaysTable,
			"INTEGER PRIMARY KEY", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY"))
	}
	return database{db, lockPostgres}, err
}

func lockPostgres(tx *sql.Tx, req request) (got bool, err error) {
	_, err = tx.Exec(`
		SET TRANSACTION ISOLATION LEVEL READ COMMITTED;        -- to see what the last holder wrote
		SET LOCAL lock_timeout = '5s';                         -- for the rows that an action needs
		SET LOCAL idle_in_transaction_session_timeout = '10s'; -- frees the key if this machine hangs`)
	if err == nil {
		err = tx.QueryRow(`SELECT pg_try_advisory_xact_lock(hashtext($1), hashtext($2))`, req.client, req.key).Scan(&got)
	}
	return got, err
}

// ---- The pattern ----

const replaysTable = `
CREATE TABLE IF NOT EXISTS replays (
	client     TEXT NOT NULL,
	key        TEXT NOT NULL,
	endpoint   TEXT NOT NULL,
	hash       TEXT NOT NULL,
	status     INTEGER NOT NULL,
	location   TEXT NOT NULL,
	body       TEXT NOT NULL,
	expires_ms BIGINT NOT NULL,
	PRIMARY KEY (client, key)
);
CREATE INDEX IF NOT EXISTS replays_by_expiry ON replays (expires_ms);`

type request struct {
	client, key string
	endpoint    string // the method and path
	hash        string // of the payload
	payload     []byte // the body, in canonical form
}

type response struct {
	status         int
	location, body string
	replayed       bool
}

func refuse(status int, reason string) response {
	body, _ := json.Marshal(map[string]string{"error": reason})
	return response{status: status, body: string(body)}
}

// An action validates a request and makes its changes, all of them in tx. What
// cannot be rolled back, such as an email, it writes down there as a job.
type action func(tx *sql.Tx, req request) (response, error)

// keys carries out each keyed request once within a window.
type keys struct {
	db     database
	window time.Duration
	now    func() time.Time
}

var errKeyInUse = errors.New("the key is in use")

// once waits for a rival to finish (rule 5). It holds no connection meanwhile,
// or the retries of one slow request would use up the pool and stall every key.
func (k keys) once(req request, do action) (response, error) {
	for start := time.Now(); time.Since(start) < 5*time.Second; time.Sleep(25 * time.Millisecond) {
		if res, err := k.try(req, do); !errors.Is(err, errKeyInUse) {
			return res, err
		}
	}
	return refuse(503, "the key is still in use; send the request again"), nil
}

// try returns what the key already holds, or else commits the action and the
// key together. No crash or hang-up can then leave one without the other.
func (k keys) try(req request, do action) (response, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	tx, err := k.db.BeginTx(ctx, nil)
	if err != nil {
		return response{}, err
	}
	defer func() { _ = tx.Rollback() }() // undoes whatever was not committed
	if got, err := k.db.lock(tx, req); !got {
		return response{}, cmp.Or(err, errKeyInUse)
	}
	now := k.now()

	// This comes before validation, since a retry is owed its answer whatever has changed.
	var endpoint, hash string
	res := response{replayed: true}
	err = tx.QueryRow(`SELECT endpoint, hash, status, location, body FROM replays WHERE client = $1 AND key = $2 AND expires_ms > $3`,
		req.client, req.key, now.UnixMilli()).Scan(&endpoint, &hash, &res.status, &res.location, &res.body)
	switch {
	case errors.Is(err, sql.ErrNoRows): // a new key, another client's (rule 4) or an expired one (rule 7)
	case err != nil:
		return response{}, err
	case endpoint != req.endpoint:
		return refuse(422, "idempotency_endpoint_mismatch"), nil // rule 3
	case hash != req.hash:
		return refuse(422, "idempotency_payload_mismatch"), nil // rule 2
	default:
		return res, nil // rule 1
	}

	if res, err = do(tx, req); err != nil || res.status >= 400 {
		return res, err // rule 6
	}
	if _, err = tx.Exec(`DELETE FROM replays WHERE client = $1 AND key = $2 AND expires_ms <= $3`,
		req.client, req.key, now.UnixMilli()); err != nil {
		return response{}, err
	}
	// Should a rival ever get this far, the primary key fails it, and its work is undone.
	if _, err = tx.Exec(`INSERT INTO replays VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`,
		req.client, req.key, req.endpoint, req.hash, res.status, res.location, res.body, now.Add(k.window).UnixMilli()); err != nil {
		return response{}, err
	}
	return res, tx.Commit()
}

// sweep keeps the table from growing. In a request, this would make one key wait for another.
func (k keys) sweep() {
	for ; ; time.Sleep(time.Minute) {
		if _, err := k.db.Exec(`DELETE FROM replays WHERE expires_ms <= $1`, k.now().UnixMilli()); err != nil {
			log.Print(err)
		}
	}
}

// handle makes a keyed endpoint of an action.
func (k keys) handle(do action) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		res, err := k.answer(r, do)
		if err != nil {
			log.Print(err)
			res = refuse(500, "send the request again, with the same key")
		}
		if res.location != "" {
			w.Header().Set("Location", res.location)
		}
		if res.replayed {
			w.Header().Set("Idempotent-Replayed", "true")
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(res.status)
		_, _ = io.WriteString(w, res.body)
	}
}

var (
	validKey  = regexp.MustCompile(`^[ -~]{1,255}$`)
	quotedKey = regexp.MustCompile(`^"((?:[^"\\]|\\["\\])*)"$`)
)

func (k keys) answer(r *http.Request, do action) (response, error) {
	client, known := authenticate(r)
	key := r.Header.Get("Idempotency-Key")
	if quoted := quotedKey.FindStringSubmatch(key); quoted != nil { // "abc" and abc are one key
		key = strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(quoted[1])
	} else if strings.HasPrefix(key, `"`) {
		key = ""
	}
	switch payload, hash, err := fingerprint(http.MaxBytesReader(nil, r.Body, 64<<10)); {
	case !known:
		return refuse(401, "send Authorization: Bearer NAME"), nil
	case !validKey.MatchString(key):
		return refuse(400, "send an Idempotency-Key of 1 to 255 printable ASCII characters"), nil
	case err != nil:
		return refuse(400, "send a JSON object of at most 64 KiB: "+err.Error()), nil //nolint:nilerr // the fault is the caller's
	default:
		return k.once(request{client, key, r.Method + " " + r.URL.EscapedPath(), hash, payload}, do)
	}
}

// ---- The fingerprint ----

// fingerprint gives every spelling of a payload one canonical form, and hashes it.
// The form is RFC 8785, except that null members are dropped and numbers keep all their digits.
func fingerprint(r io.Reader) (canonical jsontext.Value, hash string, _ error) {
	body, err := io.ReadAll(r)
	if err != nil {
		return nil, "", err
	}
	body = []byte(cmp.Or(strings.Trim(string(body), " \t\r\n"), "{}"))
	var object map[string]any
	dec := json.NewDecoder(bytes.NewReader(body))
	dec.UseNumber()
	// IsValid refuses what Decode would let through: repeated names and bad Unicode.
	if !jsontext.Value(body).IsValid() || dec.Decode(&object) != nil || object == nil {
		return nil, "", errors.New("it is malformed, repeats a name, or is not an object")
	}
	if _, err := normalize(object, 1); err != nil {
		return nil, "", err
	}
	canonical, _ = json.Marshal(object) // all that was decoded can be encoded
	err = canonical.Canonicalize(jsontext.CanonicalizeRawInts(false), jsontext.CanonicalizeRawFloats(false))
	return canonical, fmt.Sprintf("%x", sha256.Sum256(canonical)), err
}

// normalize drops null members and respells numbers, in place where it can.
func normalize(value any, depth int) (_ any, err error) {
	switch v := value.(type) {
	case map[string]any:
		for name, member := range v {
			if member == nil {
				delete(v, name)
			} else if v[name], err = normalize(member, depth+1); err != nil {
				return nil, err
			}
		}
	case []any:
		for i, item := range v {
			if v[i], err = normalize(item, depth+1); err != nil {
				return nil, err
			}
		}
	case json.Number:
		return json.Number(canonicalNumber(string(v))), nil
	default:
		return value, nil
	}
	if depth > 32 {
		return nil, errors.New("it is nested deeper than 32 levels")
	}
	return value, nil
}

// canonicalNumber works on the digits, since a float would merge different numbers.
func canonicalNumber(number string) string {
	unsigned := strings.TrimPrefix(number, "-")
	sign := strings.TrimSuffix(number, unsigned)
	mantissa, exponent, _ := strings.Cut(strings.ToLower(unsigned), "e")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimLeft(whole+fraction, "0")
	// The value is d.ddd × 10^power. JSON sets no limit on an exponent.
	power, _ := new(big.Int).SetString(cmp.Or(exponent, "0"), 10)
	power.Add(power, big.NewInt(int64(len(digits)-len(fraction)-1)))
	digits = strings.TrimRight(digits, "0")
	switch point := int(power.Int64()) + 1; {
	case digits == "":
		return "0"
	case power.Cmp(big.NewInt(-6)) < 0 || power.Cmp(big.NewInt(20)) > 0:
		return fmt.Sprintf("%s%se%+d", sign, strings.TrimSuffix(digits[:1]+"."+digits[1:], "."), power)
	case point <= 0:
		return sign + "0." + strings.Repeat("0", -point) + digits
	case point < len(digits):
		return sign + digits[:point] + "." + digits[point:]
	default:
		return sign + digits + strings.Repeat("0", point-len(digits))
	}
}
