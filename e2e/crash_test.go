//go:build unix

package e2e

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"orderd/internal/testutil/apitest"
)

var kills = flag.Int("kills", 6, "how often TestKills kills the server")

func TestKills(t *testing.T) {
	t.Parallel()
	const perDatabase = 25 // which keeps each audit short
	random := rand.New(rand.NewPCG(1, 2))
	for done := 0; done < *kills; done += perDatabase {
		t.Run(fmt.Sprint("from ", done), func(t *testing.T) {
			d := deploySQLite(t)
			for range min(perDatabase, *kills-done) {
				// Also while it starts, and recovers from the last kill.
				starting := orderd(t, "--db", d.db, "--addr", "127.0.0.1:0")
				must(t, starting.Start())
				time.Sleep(time.Duration(random.IntN(15_000)) * time.Microsecond)
				_, _ = starting.Process.Kill(), starting.Wait()

				s := d.serve()
				stop := d.load(s)
				d.awaitAcks(1 + random.IntN(400))
				time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond)
				s.kill()
				stop()
			}
			d.audit(d.serve())
			t.Logf("%d keys", len(d.sent))
		})
	}
}

func TestTwoProcessesOnOneFile(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	a, b := d.serve(), d.serve()
	for i := range 100 {
		for _, got := range apitest.Together(16, func(j int) apitest.Answer {
			return d.send([]*server{a, b}[j%2].client, fmt.Sprint(i, "-", j/4))
		}) {
			got.Want(201)
		}
	}
	d.audit(a)
}

// mount puts an ext4 image on a new folder, or skips the test.
func mount(t *testing.T, image string, options ...string) string {
	dir := t.TempDir()
	// With the journal's timer off, only a sync puts data on the image.
	if out, err := exec.Command("mount", "-o", strings.Join(append(options, "loop,commit=600"), ","), image, dir).CombinedOutput(); err != nil {
		t.Skipf("cannot mount an image, which needs root and a loop device: %v: %s", err, out)
	}
	t.Cleanup(func() { output(t, exec.Command("umount", dir)) })
	return dir
}

func newImage(t *testing.T, size string) string {
	apitest.SkipIfShort(t)
	image := filepath.Join(t.TempDir(), "disk.img")
	out, err := exec.Command("mkfs.ext4", "-q", "-b4096", "-m0", "-Elazy_itable_init=0,lazy_journal_init=0", image, size).CombinedOutput()
	if err != nil {
		t.Skipf("cannot make an ext4 image: %v: %s", err, out)
	}
	return image
}

// The copy of a mounted image has what reached the disk and not what was only
// in memory: the disk as a power cut would leave it.
func TestPowerCut(t *testing.T) {
	t.Parallel()
	image := newImage(t, "64M")
	dir := mount(t, image)
	d := deploy(t, filepath.Join(dir, "orderd.db"))
	output(t, exec.Command("sync", "-f", dir))
	for _, acks := range []int{20, 300, 1500} { // the last spans a checkpoint
		s := d.serve()
		stop := d.load(s)
		d.awaitAcks(acks)
		s.kill()
		stop()
		must(t, os.WriteFile(filepath.Join(dir, fmt.Sprint("canary", acks)), []byte("never synced"), 0o600))

		afterCut := filepath.Join(t.TempDir(), "disk.img")
		output(t, exec.Command("cp", image, afterCut))
		image, dir = afterCut, mount(t, afterCut)
		if canary, _ := os.ReadFile(filepath.Join(dir, fmt.Sprint("canary", acks))); len(canary) > 0 {
			t.Fatal("an unsynced write survived, so this was no power cut")
		}
		d.db = filepath.Join(dir, "orderd.db")
	}
	d.audit(d.serve())
}

// Without barriers a sync ends in the cache of the disk below, which a power cut empties.
func TestADiskThatLiesAboutSyncingLosesOrdersInAPowerCut(t *testing.T) {
	t.Parallel()
	for option, want := range map[string]int{"barrier": 200, "nobarrier": 404} {
		t.Run(option, func(t *testing.T) { // so that a skip of one does not drop the other
			flash := newImage(t, "64M")
			cached := filepath.Join(mount(t, flash), "disk.img")
			output(t, exec.Command("cp", "--sparse=never", newImage(t, "32M"), cached))
			dir := mount(t, cached, option)
			d := deploy(t, filepath.Join(dir, "orderd.db"))
			s := d.serve()
			output(t, exec.Command("sync", "-f", dir, cached))
			order := d.send(s.client, "k").WantFirst(201)
			s.kill()
			must(t, os.Mkdir(filepath.Join(dir, "canary"), 0o700))
			output(t, exec.Command("sync", "-f", dir))

			afterCut := filepath.Join(t.TempDir(), "disk.img")
			output(t, exec.Command("cp", flash, afterCut))
			dir = mount(t, filepath.Join(mount(t, afterCut), "disk.img"))
			if _, err := os.Stat(filepath.Join(dir, "canary")); err == nil && want == 404 {
				t.Skip("this kernel wrote the cache out, so the disk did not lie")
			}
			d.db = filepath.Join(dir, "orderd.db")
			d.serve().client.Get(order.Location()).Want(want)
		})
	}
}

// fillDisk adds to a file until not one block is free. It goes block by block,
// since a kernel may refuse a large write while megabytes are left.
func fillDisk(t *testing.T, path string) {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	must(t, err)
	defer f.Close()
	apitest.Eventually(t, "no block is free", func() bool {
		for block, err := make([]byte, 4096), error(nil); err == nil; {
			_, err = f.Write(block)
		}
		output(t, exec.Command("sync", "-f", path)) // which frees what was only reserved
		var disk syscall.Statfs_t
		must(t, syscall.Statfs(path, &disk))
		return disk.Bavail == 0
	})
}

func TestADiskThatFillsAndIsFreed(t *testing.T) {
	t.Parallel()
	dir := mount(t, newImage(t, "48M"))
	d := deploy(t, filepath.Join(dir, "orderd.db"))
	s := d.serve()
	first := d.send(s.client, "first").WantFirst(201)
	stop := d.load(s)
	d.awaitAcks(20)

	filler := filepath.Join(dir, "filler")
	fillDisk(t, filler)
	apitest.Eventually(t, "writes fail", func() bool { return s.client.Get("/healthz").Status == 503 })
	stop()
	for i := 0; d.send(s.client, fmt.Sprint("full", i)).Status != 503; i++ { // a small commit may still fit
		if i == 1000 {
			t.Fatal("writes go on")
		}
	}
	fillDisk(t, filler) // with whatever a failed commit gave back
	d.send(s.client, "first").WantReplayOf(first)
	s.client.Get(first.Location()).Want(200)
	s.operator.Get("/admin/events").Want(200)
	if got := s.client.Get("/healthz").WantProblem(503, "unavailable"); !strings.Contains(got.Body, "disk") {
		t.Errorf("got %v", got)
	}
	wantFailure(t, orderd(t, "backup", "--db", d.db, filepath.Join(dir, "backup.db")), "full")
	if left, _ := filepath.Glob(filepath.Join(dir, "*")); len(left) != 5 { // with lost+found
		t.Errorf("the failed backup left something: %v", left)
	}
	s.kill()
	// SQLite makes its -shm file anew at a start, so that much must be free.
	filled, err := os.Stat(filler)
	must(t, err)
	must(t, os.Truncate(filler, filled.Size()-64<<10))
	output(t, exec.Command("sync", "-f", dir))
	s = d.serve()
	d.send(s.client, "first").WantReplayOf(first)
	d.send(s.client, "after the restart")

	must(t, os.Remove(filler))
	apitest.Eventually(t, "it has recovered", func() bool { return s.client.Get("/healthz").Status == 200 })
	d.audit(s)
}

// A VACUUM can do that. What it leaves in the WAL file fills the disk, and only a checkpoint cuts it back.
func TestALittleRoomFreesADiskThatAnAbandonedTransactionHasFilled(t *testing.T) {
	t.Parallel()
	dir := mount(t, newImage(t, "48M"))
	d, spare := deploy(t, filepath.Join(dir, "orderd.db")), filepath.Join(dir, "spare")
	must(t, os.WriteFile(spare, make([]byte, 1<<20), 0o600)) // less than the reserve
	s := d.serve()
	for i := range 30 { // for which the checkpoint has to grow the file
		d.send(s.client, fmt.Sprint(i)).WantFirst(201)
	}
	if _, err := d.sqlite().Exec(`CREATE TABLE large AS SELECT zeroblob(50000000)`); err == nil || !strings.Contains(err.Error(), "full") {
		t.Fatalf("got %v, want a full disk", err)
	}
	must(t, os.Remove(spare))
	output(t, exec.Command("sync", "-f", dir))
	apitest.Eventually(t, "an order is taken", func() bool { return d.send(s.client, "after").Status == 201 })
	d.audit(s)
}

func TestABoxThatItsBacklogHasFilledFreesItself(t *testing.T) {
	t.Parallel()
	d, o := deploy(t, filepath.Join(mount(t, newImage(t, "16M")), "orderd.db")), newOffice(t)
	o.answer = func(pushed) int { return 503 }
	o.subscribe(d, "hq", o.url)
	flags := []string{"--ttl", "1ms", "--retain", "1ms", "--retain-open", "1ms"}
	s := d.serve(flags...)
	large := strings.TrimSuffix(apitest.Order, "}") + `,"metadata":{"a":"` + strings.Repeat("x", 60_000) + `"}}`
	var acked sync.Map
	order := func(int) apitest.Answer {
		got := s.client.Post("/orders", fmt.Sprint(rand.Uint64()), large)
		if got.Status == 201 {
			acked.Store(got.Field("id"), true)
		} else if !strings.Contains(got.WantProblem(503, "unavailable").Field("detail"), "disk") {
			t.Errorf("got %v", got)
		}
		return got
	}
	fill := func() {
		apitest.Eventually(t, "the disk is full", func() bool {
			apitest.Together(32, order)
			return strings.Contains(s.operator.Get("/metrics").Body, "\norderd_disk_room_bytes 0\n")
		})
	}
	first := order(0).Want(201)
	for _, stop := range []func(*server){(*server).kill, (*server).stop} {
		fill()
		stop(s)
		s = d.serve(flags...)
		s.client.Get(first.Location()).Want(200)
	}
	fill()
	output(t, orderd(t, "token", "add", "--db", d.db, "bob"))

	o.with(func() { o.answer = nil })
	apitest.Eventually(t, "all is deleted", func() bool { return len(apitest.All[apitest.Object](s.client, "/orders", "")) == 0 })
	orders := 0
	for id := range acked.Range {
		o.with(func() {
			if orders++; len(o.acted[id.(string)]) != 1 {
				t.Errorf("%s was not delivered", id)
			}
		})
	}
	if t.Logf("%d orders of 60 KB", orders); orders < 30 {
		t.Error("the disk was hardly used")
	}
	s.client.Get("/healthz").Want(200)
	order(0).Want(201)
}

func TestAReadOnlyFolderIsNamed(t *testing.T) {
	t.Parallel()
	dir := mount(t, newImage(t, "16M"))
	d := deploy(t, filepath.Join(dir, "orderd.db"))
	output(t, exec.Command("mount", "-o", "remount,ro", dir))
	for _, file := range []string{d.db, filepath.Join(dir, "new.db")} {
		wantFailure(t, orderd(t, "--db", file, "--addr", "127.0.0.1:0"), "must be writable")
	}
}

func TestAFileMountedWithoutItsFolderIsRefused(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	inside := filepath.Join(t.TempDir(), "my orders.db")
	must(t, os.WriteFile(inside, nil, 0o600))
	if out, err := exec.Command("mount", "--bind", d.db, inside).CombinedOutput(); err != nil {
		t.Skipf("cannot mount a file, which needs root: %v: %s", err, out)
	}
	t.Cleanup(func() { output(t, exec.Command("umount", inside)) })
	wantFailure(t, orderd(t, "--db", inside, "--addr", "127.0.0.1:0"), "mount the folder")
}

func TestAWALThatIsDeletedUnderAServerLosesNothingAcknowledged(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	d.send(s.client, "before").WantFirst(201)
	must(t, os.Remove(d.db+"-wal"))
	d.send(s.client, "after").WantProblem(503, "unavailable")
	if got := s.client.Get("/healthz").WantProblem(503, "unavailable"); !strings.Contains(got.Body, "WAL") {
		t.Errorf("got %v", got)
	}
	s.kill()
	d.audit(d.serve())
}

func TestALockHeldByAnotherProcess(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	first := d.send(s.client, "first").WantFirst(201)
	lock, err := d.sqlite().Begin()
	must(t, err)

	health := inBackground(func() apitest.Answer { return s.client.Get("/healthz") })
	blocked := inBackground(func() apitest.Answer { return d.send(s.client, "blocked") })
	d.send(s.client, "first").WantReplayOf(first)
	s.client.Get("/orders").Want(200)
	if len(blocked) > 0 {
		t.Error("the replay waited for as long as the write")
	}
	(<-blocked).WantProblem(503, "unavailable")
	(<-health).WantProblem(503, "unavailable")

	must(t, lock.Rollback())
	s.client.Get("/healthz").Want(200)
	d.audit(s)
}

func TestABackupUnderLoadRestores(t *testing.T) {
	t.Parallel()
	d := deploySQLite(t)
	s := d.serve()
	stop := d.load(s)
	d.awaitAcks(300)
	d.mu.Lock()
	before := maps.Clone(d.sent)
	d.mu.Unlock()
	backup := filepath.Join(t.TempDir(), "backup.db")
	output(t, orderd(t, "backup", backup, "--db", d.db))
	output(t, orderd(t, "token", "add", "bob", "--db", d.db)) // commands get their turn to write, too
	d.awaitAcks(100)
	stop()
	events := apitest.All[apitest.Event](s.operator, "/admin/events", "")
	d.audit(s)

	// What was acknowledged after the backup began may be gone, and made anew.
	for key := range d.sent {
		d.sent[key] = before[key]
	}
	d.db = backup
	restored := d.serve()
	d.audit(restored)
	got := restored.operator.Get("/admin/events?cursor="+events[len(events)-1].Cursor).WantProblem(400, "invalid_request")
	if !strings.Contains(got.Body, "restored") {
		t.Errorf("got %v", got)
	}
}
