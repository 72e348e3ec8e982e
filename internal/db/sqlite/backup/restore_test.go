package backup

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"orderd/internal/db"
	"orderd/internal/db/sqlite"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// crashed leaves a database in a new folder, with a client of that name in its WAL.
func crashed(t *testing.T, name string) string {
	schema, err := os.ReadFile("../../../../schema.sql")
	must(t, err)
	live, left := filepath.Join(t.TempDir(), "orderd.db"), t.TempDir()
	d, err := sqlite.Open(live, sqlite.Options{Schema: string(schema), Seed: func(db.Tx) error { return nil }, Now: time.Now})
	must(t, err)
	must(t, d.Write(func(tx db.Tx) error {
		return tx.Exec(`INSERT INTO clients (id, name, role) VALUES (1, $1, 'client')`, name)
	}))
	must(t, os.CopyFS(left, os.DirFS(filepath.Dir(live))))
	must(t, d.Close())
	return filepath.Join(left, "orderd.db")
}

// found is the client that a start would find, or its error. It leaves the files as they are.
func found(t *testing.T, path string) (name string) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(filepath.Dir(path))))
	d, err := sqlite.Open(filepath.Join(dir, "orderd.db"), sqlite.Options{Seed: func(db.Tx) error { return nil }, Now: time.Now})
	if err != nil {
		return err.Error()
	}
	must(t, d.QueryRow(`SELECT name FROM clients`).Scan(&name))
	must(t, d.Close())
	return name
}

func TestARestoreThatBreaksOffAtAnyStepCanBeRunAgain(t *testing.T) {
	source := crashed(t, "new")
	for done, all := 0, 1; done <= all; done++ {
		path := crashed(t, "old")
		must(t, stage(t.Context(), path+".staged", source, nil))
		aside, steps := planSwap(path, path+".staged")
		for _, step := range steps[:done] {
			must(t, step())
		}
		all = len(steps)
		want := "run orderd restore again"
		if done < 2 {
			want = "old"
		} else if done == all {
			want = "new"
		}
		if got := found(t, path); !strings.HasSuffix(got, want) {
			t.Errorf("after %d steps a start finds %q, want %q", done, got, want)
		}
		if done < all {
			again, err := Restore(t.Context(), path, source, nil)
			must(t, err)
			aside = again.Aside
		}
		if now, old := found(t, path), found(t, filepath.Join(aside, "orderd.db")); now != "new" || old != "old" {
			t.Errorf("after %d steps and a second run, the database has %q and the old files %q", done, now, old)
		}
	}
}

func TestARestoreThroughALinkTakesTheWALOfItsTarget(t *testing.T) {
	link, path := filepath.Join(t.TempDir(), "latest.db"), crashed(t, "old")
	if err := os.Symlink(crashed(t, "new"), link); err != nil {
		t.Skip(err)
	}
	_, err := Restore(t.Context(), path, link, nil)
	must(t, err)
	if got := found(t, path); got != "new" {
		t.Errorf("a start finds %q", got)
	}
}
