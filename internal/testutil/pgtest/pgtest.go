// Package pgtest gives tests a PostgreSQL database, where there is one.
package pgtest

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

const (
	variable = "ORDERD_TEST_POSTGRES"
	skipped  = "the PostgreSQL tests are skipped; to run them: scripts/postgres run go test ./..."
)

// Announce is for TestMain: it says so if the PostgreSQL tests will be skipped.
func Announce(pkg string) {
	if os.Getenv(variable) != "" {
		return
	}
	fmt.Printf("%s: %s\n", pkg, skipped)
	// go test ./... hides the output of a package that passes.
	if tty, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
		fmt.Fprintf(tty, "%s: %s\n", pkg, skipped)
		_ = tty.Close()
	}
}

// Require skips the test if there is no PostgreSQL, or fails it if there must be.
func Require(t *testing.T) {
	t.Helper()
	switch {
	case os.Getenv(variable) != "":
	case os.Getenv(variable+"_REQUIRED") != "":
		t.Fatal(variable + " is not set")
	default:
		t.Skip(skipped)
	}
}

// URL names a new, empty schema that lasts as long as the test.
func URL(t *testing.T) string {
	t.Helper()
	Require(t)
	server, schema := os.Getenv(variable), "test_"+strings.ToLower(rand.Text())
	u, err := url.Parse(server)
	if err != nil {
		t.Fatal(err)
	}
	conn := Connect(t, server)
	Exec(t, conn, "CREATE SCHEMA "+schema)
	t.Cleanup(func() { Exec(t, conn, "DROP SCHEMA "+schema+" CASCADE") })
	query := u.Query()
	query.Set("search_path", schema)
	query.Set("application_name", schema)
	u.RawQuery = query.Encode()
	return u.String()
}

// Database is URL for a test that changes what a whole database shares. The URL logs in
// as the owner of a new database, who is no superuser and has the database's name.
// adminURL leads to the same database as the superuser.
func Database(t *testing.T) (ownerURL, adminURL, name string) {
	t.Helper()
	Require(t)
	server := os.Getenv(variable)
	u, err := url.Parse(server)
	if err != nil {
		t.Fatal(err)
	}
	name = "test_" + strings.ToLower(rand.Text())
	password := rand.Text()
	conn := Connect(t, server)
	Exec(t, conn, "CREATE ROLE "+name+" LOGIN PASSWORD '"+password+"'")
	t.Cleanup(func() { Exec(t, conn, "DROP ROLE "+name) })
	Exec(t, conn, "CREATE DATABASE "+name+" OWNER "+name)
	t.Cleanup(func() { Exec(t, conn, "DROP DATABASE "+name+" WITH (FORCE)") })

	u.Path = "/" + name
	adminURL = u.String()
	u.User = url.UserPassword(name, password)
	return u.String(), adminURL, name
}

// Connect opens a connection that lasts as long as the test.
func Connect(t *testing.T, url string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// Exec runs statements that must succeed.
func Exec(t *testing.T, conn *pgx.Conn, sql string) {
	t.Helper()
	if _, err := conn.Exec(context.Background(), sql); err != nil {
		t.Fatal(err)
	}
}
