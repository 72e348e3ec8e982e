package sqlite

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"orderd/internal/db"
)

// contents is what is in a folder, less the WAL's index, which holds no data.
func contents(t *testing.T, dir string) map[string]string {
	entries, err := os.ReadDir(dir)
	must(t, err)
	all := map[string]string{}
	for _, e := range entries {
		if !strings.HasSuffix(e.Name(), "-shm") {
			content, err := os.ReadFile(filepath.Join(dir, e.Name()))
			must(t, err)
			all[e.Name()] = string(content)
		}
	}
	return all
}

func TestCommitsAreSyncedToAWAL(t *testing.T) {
	must(t, newDB(t).Write(func(tx db.Tx) error {
		var settings string
		err := tx.QueryRow(`SELECT journal_mode || synchronous || fullfsync FROM pragma_journal_mode, pragma_synchronous, pragma_fullfsync`).Scan(&settings)
		if settings != "wal21" {
			t.Errorf("got %q, want WAL, FULL (2) and fullfsync", settings)
		}
		return err
	}))
}

func TestWhatCannotBeUsedIsRefusedUntouched(t *testing.T) {
	foreign := func(crashed bool, pragmas ...string) func(string) {
		return func(path string) {
			c, err := connect(path, "rwc", nil, pragmas...)
			must(t, err)
			must(t, c.exec(`CREATE TABLE theirs (v)`))
			open := contents(t, filepath.Dir(path))
			must(t, c.close())
			for name, content := range open {
				if crashed {
					must(t, os.WriteFile(filepath.Join(filepath.Dir(path), name), []byte(content), 0o600))
				}
			}
		}
	}
	damaged := func(damage func([]byte) []byte) func(string) {
		return func(path string) {
			must(t, mustOpen(t, path, options()).Close())
			content, err := os.ReadFile(path)
			must(t, err)
			must(t, os.WriteFile(path, damage(content), 0o600))
		}
	}
	for name, c := range map[string]struct {
		make func(path string)
		want string
	}{
		"newer":            {foreign(false, fmt.Sprintf("application_id(%d)", applicationID), fmt.Sprintf("user_version(%d)", db.Format+1)), "newer than this orderd"},
		"foreign":          {foreign(false), "another program's"},
		"foreign, WAL":     {foreign(false, "journal_mode(WAL)"), "another program's"},
		"foreign, crashed": {foreign(true, "journal_mode(WAL)"), "another program's"},
		"foreign, stamped": {foreign(false, "user_version(1)"), "another program's"},
		"text":             {damaged(func([]byte) []byte { return []byte("id,amount\n1,2\n") }), "restore a backup"},
		"one byte":         {damaged(func([]byte) []byte { return []byte("\n") }), "restore a backup"},
		"cut short":        {damaged(func(b []byte) []byte { return b[:5000] }), "restore a backup"},
		"overwritten page": {damaged(func(b []byte) []byte { copy(b[4096:], bytes.Repeat([]byte{7}, 99)); return b }), "restore a backup"},
	} {
		dir := t.TempDir()
		c.make(filepath.Join(dir, "test.db"))
		before := contents(t, dir)
		link := filepath.Join(t.TempDir(), "link.db")
		must(t, os.Symlink(filepath.Join(dir, "test.db"), link))
		for _, path := range []string{filepath.Join(dir, "test.db"), link} {
			if _, err := Open(path, options()); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%s: got %v, want %q", name, err, c.want)
			}
		}
		if !maps.Equal(contents(t, dir), before) {
			t.Errorf("%s: the files have changed", name)
		}
	}
}

func TestOfManyFirstStartsOneSeeds(t *testing.T) {
	for range 10 {
		path, opt := filepath.Join(t.TempDir(), "test.db"), options()
		var seeds atomic.Int32
		opt.Seed = func(db.Tx) error { seeds.Add(1); return nil }
		var all sync.WaitGroup
		for range 4 {
			all.Go(func() {
				d, err := Open(path, opt)
				if err == nil {
					err = d.Close()
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		if all.Wait(); seeds.Load() != 1 {
			t.Fatalf("%d seeds", seeds.Load())
		}
	}
}

func TestAnyFileNameWorks(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a b?c#d%2F")
	must(t, os.Mkdir(dir, 0o700))
	const name, copied = "file:x y?mode=ro#%41é.db", "it's $1?#%.db"
	d := mustOpen(t, filepath.Join(dir, name), options())
	must(t, d.Write(insert("a")))
	must(t, Backup(t.Context(), d.path, filepath.Join(dir, copied)))
	must(t, d.Close())
	if all := contents(t, dir); len(all) != 2 || all[name] == "" {
		t.Errorf("the folder has %d files, want the two", len(all))
	}
	wantValues(t, mustOpen(t, filepath.Join(dir, copied), options()), "a")
}

func TestABackupNeitherOverwritesNorLeavesHalf(t *testing.T) {
	d, dir := newDB(t), t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "taken"), nil, 0o600))
	if err := Backup(t.Context(), d.path, filepath.Join(dir, "taken")); !errors.Is(err, fs.ErrExist) {
		t.Errorf("got %v", err)
	}
	interrupted, cancel := context.WithCancel(t.Context())
	cancel()
	if err := Backup(interrupted, d.path, filepath.Join(dir, "new")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	if all := contents(t, dir); !maps.Equal(all, map[string]string{"taken": ""}) {
		t.Errorf("the folder has %d files, want only the one, empty", len(all))
	}
}

func TestNothingIsAcknowledgedThatAKillWouldLose(t *testing.T) {
	for _, suffix := range []string{"", "-wal", "-shm"} {
		d := mustOpen(t, filepath.Join(t.TempDir(), "test.db"), options())
		must(t, d.Write(insert("before")))
		must(t, d.Health())
		must(t, os.Remove(d.path+suffix))
		for _, err := range []error{d.Write(insert("after")), d.Health()} {
			if !errors.Is(err, db.ErrFilesGone) {
				t.Errorf("%q: got %v", suffix, err)
			}
		}
		if suffix != "" { // what was acknowledged before is now in the file itself
			killed := filepath.Join(t.TempDir(), "test.db")
			must(t, os.WriteFile(killed, []byte(contents(t, filepath.Dir(d.path))["test.db"]), 0o600))
			wantValues(t, mustOpen(t, killed, options()), "before")
		}
	}
}

func TestALinkLeadsToTheFileAndItsWAL(t *testing.T) {
	dir, elsewhere := t.TempDir(), t.TempDir()
	link := filepath.Join(dir, "link.db")
	must(t, os.Symlink(filepath.Join("..", filepath.Base(elsewhere), "test.db"), link)) // to a file that is not there yet
	d := mustOpen(t, link, options())
	must(t, d.Write(insert("a")))
	if contents(t, elsewhere)["test.db-wal"] == "" || filepath.Base(d.path) != "test.db" {
		t.Errorf("the WAL is looked for beside %s", d.path)
	}
}

func TestAnIndexThatHasLostARowIsDamage(t *testing.T) {
	path := filepath.Join(t.TempDir(), "test.db")
	d := mustOpen(t, path, options())
	must(t, d.Write(insert("the key")))
	must(t, d.Close())
	content, err := os.ReadFile(path)
	must(t, err)
	content[bytes.LastIndex(content, []byte("the key"))] ^= 1
	must(t, os.WriteFile(path, content, 0o600))

	_, err = Open(path, options())
	for _, err := range []error{err, Backup(t.Context(), path, path+".backup"), ReadAlone(path, options(), nil)} {
		if !errors.Is(err, errDamaged) {
			t.Errorf("got %v", err)
		}
	}
}

func TestABackupChecksTheFreeListOfALargeFile(t *testing.T) {
	path, opt := filepath.Join(t.TempDir(), "test.db"), options()
	opt.Schema += fmt.Sprintf(`; CREATE TABLE request_replays (v); INSERT INTO health_probe VALUES (1, zeroblob(%d)); DELETE FROM health_probe`, maxCheckedBytes)
	must(t, mustOpen(t, path, opt).Close())
	content, err := os.ReadFile(path)
	must(t, err)
	content[39] ^= 1 // the header's count of free pages
	must(t, os.WriteFile(path, content, 0o600))
	if err := Backup(t.Context(), path, path+".backup"); !errors.Is(err, errDamaged) {
		t.Errorf("got %v", err)
	}
}

func TestALargeFileHasItsKeysCheckedAtTheStartAndAllElseByABackup(t *testing.T) {
	for damaged, opens := range map[string]bool{"the key": false, "the order": true} {
		path, opt := filepath.Join(t.TempDir(), "test.db"), options()
		opt.Schema += fmt.Sprintf(`; CREATE TABLE request_replays (v UNIQUE); INSERT INTO request_replays VALUES ('the key');
			INSERT INTO t VALUES ('the order'); INSERT INTO health_probe VALUES (1, zeroblob(%d))`, maxCheckedBytes)
		must(t, mustOpen(t, path, opt).Close())
		content, err := os.ReadFile(path)
		must(t, err)
		content[bytes.LastIndex(content, []byte(damaged))] ^= 1
		must(t, os.WriteFile(path, content, 0o600))
		if _, err := inspect(path, false); (err == nil) != opens {
			t.Errorf("%s: got %v", damaged, err)
		}
		if err := Backup(t.Context(), path, path+".backup"); !errors.Is(err, errDamaged) {
			t.Errorf("%s: the backup gave %v", damaged, err)
		}
	}
}
