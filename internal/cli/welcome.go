package cli

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"orderd/internal/auth"
	"orderd/internal/db"
)

const welcome = `Created the database and the client "default", whose token is in %s.
Place an order, then send it again:

  curl -i %s -H "Authorization: Bearer $(cat %s)" -H 'Idempotency-Key: retry-abc' -d '{"instrument":"US0378331005","side":"buy","amount":"100.00","currency":"EUR"}'

`

// welcomeFirstStart sets s.Seed and s.Ready so that a new SQLite database gets a
// client, and a curl command to try is printed.
func (p *Program) welcomeFirstStart(s *Settings) error {
	// Try the port before the database is created. Otherwise a start that cannot listen
	// would create it, and the next start would print no welcome.
	if _, err := os.Stat(s.DB); err != nil {
		l, err := s.Address.Listen(s.Machine)
		if err != nil {
			return err
		}
		_ = l.Close()
	}
	var tokenFile string // stays empty unless the database is new
	s.Seed = func(tx db.Tx) error {
		tokenFile = filepath.Join(filepath.Dir(s.DB), "orderd.token")
		if _, err := os.Stat(tokenFile); err == nil {
			s.Log.Warn().Str("db", s.DB).Msg("the database was missing or empty, but there is an orderd.token beside it. " +
				"Starting as a new install; if orders were lost, stop and run orderd restore. --must-exist refuses such a start")
		}
		return auth.AddDefault(tx, tokenFile)
	}
	s.Ready = func(l net.Listener) {
		if tokenFile == "" {
			return
		}
		target := quote(s.Address.URL(l) + "/orders")
		if l.Addr().Network() == "unix" {
			target = "--unix-socket " + quote(l.Addr().String()) + " " + target
		}
		s.Log.Show(p.Stdout, fmt.Sprintf(welcome, tokenFile, target, quote(tokenFile)))
	}
	return nil
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./:-]+$`)

// quote makes one shell word of s.
func quote(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
