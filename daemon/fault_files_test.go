package daemon

import (
	"context"
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/epochs"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

func TestChangesMadeWhileDownAreReconciled(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultOneVat).mark()
	b.fill("a/logs/d", 8)
	b.start().stop()
	must(t, errors.Join(os.Remove(b.path("a/logs/d/0")), os.Rename(b.path("a/logs/d"), b.path("a/logs/e")), os.Rename(b.path("a/logs/e/1"), b.path("a/kept"))))
	b.write("a/logs/e/2", 300*kib, 0)
	b.write("a/logs/d", 200*kib, 99*day) // a file where a directory was
	b.write("a/gold/new", 200*kib, 0)
	b.start().reclaim()
	b.wantFiles("a", "kept", "gold/new", "logs/e/2", "logs/e/4", "logs/e/5", "logs/e/6", "logs/e/7")
}

// Behind FUSE's back, changes send no event, so the index is wrong when it chooses.
func TestFileIsCheckedAgainBeforeItGoes(t *testing.T) {
	disktest.AsRoot(t, []string{"mergerfs"}, func() {
		b := newBench(t, `poll_interval = "1h"`+faultOneVat)
		disktest.Fuse(t, b.path("behind"), b.path("a"))
		b.mark().fill("behind/logs", 10)
		b.start()
		b.date("behind/logs/0", time.Now())
		b.write("behind/logs/1", 100*kib, 0)
		must(t, errors.Join(os.Remove(b.path("behind/logs/2")), os.Mkdir(b.path("behind/logs/2"), 0o755)))
		_, err := b.putZeros("gold", "x", 200*kib)
		must(t, err)
		b.reclaim()
		b.wantFiles("a/logs", "0", "1", "4", "5", "6", "7", "8", "9")
	})
}

func TestWithoutEventsOrLeasesItScansAndWaits(t *testing.T) {
	disktest.AsRoot(t, []string{"mergerfs"}, func() {
		b := newBench(t, "poll_interval = \"100ms\"\nsettle = \"10m\""+faultOneVat)
		disktest.Fuse(t, b.path("behind"), b.path("a"))
		b.mark().start()
		placed, err := b.Place(b.ctx, api.PlaceRequest{Class: "gold"})
		must(t, errors.Join(err, os.Remove(b.path("behind/gold"))))
		b.write("behind/logs/perhaps-open", 600*kib, time.Minute)
		b.write("behind/logs/this-too", 600*kib, 0)
		b.awaitState("a", api.StateFull)
		if b.wantCount("a", 2); !b.vat("a").Polled {
			t.Error("it is not shown as polled")
		}
		b.skew.Store(int64(20 * time.Minute))
		b.awaitState("a", api.StateOK)
		b.wantFiles("a", "logs/this-too")
		_, err = b.Place(b.ctx, api.PlaceRequest{Class: "gold"})
		if _, gone := os.Stat(placed.Dir); err != nil || gone != nil {
			t.Errorf("placing gave %v, and its directory %v", err, gone)
		}
	})
}

func TestInotifyRunningOutFallsBackToScans(t *testing.T) {
	for what, limit := range map[string]int{"watches": 2, "instances": 0} {
		t.Run(what, func(t *testing.T) {
			disktest.AsUser(t, func() {
				disktest.LimitInotify(t, what, limit)
				b := newBench(t, `poll_interval = "100ms"`+faultOneVat).mark()
				b.fill("a/logs/x/y", 2)
				b.start().awaitAlert(event.Polling, "a", "max_user_"+what)
				b.fill("a/logs/x/y", 12)
				eventually(t, "a scan has found the files", func() bool { return b.vat("a").DeletedFiles == 2 })
				if s := b.vat("a"); s.State != api.StateOK || !s.Polled || strings.Contains(b.logged(), "no space") {
					t.Errorf("it stands as %+v", s)
				}
				disktest.LimitInotify(t, what, 100)
				b.awaitNoAlert(event.Polling, "a")
				must(t, os.Remove(b.path("a/logs/x/y/9")))
				b.awaitIndexed("a", 9)
			})
		})
	}
}

func TestFileOpenForWritingIsSparedUntilClosed(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultOneVat).mark()
	b.fill("a/logs", 11)
	writing, err := os.OpenFile(b.path("a/logs/0"), os.O_RDWR, 0)
	must(t, err)
	mapped, err := unix.Mmap(int(writing.Fd()), 0, 4096, unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, errors.Join(err, writing.Close())) // the mapping alone keeps it open
	reading, err := os.Open(b.path("a/logs/1"))
	must(t, err)
	defer reading.Close()
	b.start().reclaim()
	if !b.exists("a/logs/0") || b.exists("a/logs/1") {
		t.Fatalf("the files are %q", b.files("a"))
	}
	must(t, unix.Munmap(mapped))
	if r := b.free(100 * kib); r.Files != 1 || b.exists("a/logs/0") {
		t.Errorf("reclaimed %+v", r)
	}
}

func TestWhatADeadWriterLeavesExpires(t *testing.T) {
	t.Parallel()
	b := newBench(t, `reservation_ttl = "500ms"`+faultOneVat).mark()
	must(t, os.WriteFile(b.path("a/.vatd/tmp/left-by-a-crash"), make([]byte, 100*kib), 0o600))
	drafts := func() int { entries, _ := os.ReadDir(b.path("a/.vatd/tmp")); return len(entries) }
	if b.start(); drafts() != 0 {
		t.Error("the old draft is still there")
	}
	_, err := b.Place(b.ctx, api.PlaceRequest{Class: "logs", Size: 900 * kib})
	must(t, err)
	b.write("a/logs/partial", 100*kib, 0)
	ctx, die := context.WithCancel(b.ctx)
	data, feed := io.Pipe()
	ended := make(chan error)
	go func() {
		_, err := b.Put(ctx, api.PutRequest{Class: "logs", Name: "cut-off"}, data)
		ended <- err
	}()
	_, err = feed.Write(make([]byte, 8*kib))
	must(t, err)
	eventually(t, "the put has begun", func() bool { return drafts() == 1 })
	die()
	if feed.CloseWithError(io.ErrClosedPipe); <-ended == nil {
		t.Error("the put was acknowledged")
	}
	eventually(t, "the room is free again", func() bool { return drafts() == 0 && b.vat("a").ReservedBytes == 0 })
	b.wantFiles("a", "logs/partial")
	b.free(1000 * kib) // and the partial file is one like any other
	b.wantCount("a", 0)
}

var faultOddNames = []string{"\xff\xfe", "a\nb", "\x1b[2J", "-rf", " ", "%2F", "a%", "?x#y", `\udcff`, "*", "\u202egpj", "\x01", "..."}

func TestOddNamesRoundTrip(t *testing.T) {
	t.Parallel()
	b := startBench(t, faultOneVat)
	names := append(slices.Clone(faultOddNames), strings.Repeat("\xe9", 255), strings.Repeat("d/", 200)+"x")
	for _, name := range names {
		_, err := b.Put(b.ctx, api.PutRequest{Class: "logs", Name: name}, strings.NewReader(name))
		must(t, err)
		b.holdPath("logs/" + name)
	}
	b.stop()
	must(t, os.RemoveAll(b.path("state")))
	b.start()
	var listed []string
	for page, err := range b.List(b.ctx, api.ListRequest{Limit: 2}) {
		must(t, err)
		for _, o := range page.Objects {
			if o.Held {
				listed = append(listed, string(o.Name))
			}
		}
	}
	slices.Sort(names)
	if slices.Sort(listed); !slices.Equal(listed, names) {
		t.Fatalf("held are %q, want %q", listed, names)
	}
	for _, name := range names {
		data, err := b.Get(b.ctx, api.GetRequest{Class: "logs", Name: name})
		must(t, err)
		if got, err := io.ReadAll(data); errors.Join(err, data.Close()) != nil || string(got) != name {
			t.Errorf("read %q from %q (%v)", got, name, err)
		}
		_, err = b.Release(b.ctx, api.PathRequest{Path: api.Path("logs/" + name)})
		must(t, err)
	}
	b.free(1000 * kib)
	for _, name := range names {
		if e, err := b.Explain(b.ctx, api.PathRequest{Path: api.Path("logs/" + name)}); err != nil || e.Present || string(e.Name) != name {
			t.Errorf("%q is explained as %+v, %v", name, e, err)
		}
	}
	if log := b.logged(); !utf8.ValidString(log) || strings.ContainsAny(log, "\x1b\x01\u202e") || strings.Contains(log, "a\nb") {
		t.Errorf("the log has raw names: %q", log)
	}
}

func TestTreesDeeperThanAnyPathAreManaged(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultVat("a", `capacity = "4MiB"`)+faultClasses+"\nkeep_dirs = 0").mark() // with room for the directories
	b.write("a/logs/keep", kib, 0)
	root, err := os.OpenRoot(b.path("a/logs"))
	must(t, err)
	defer root.Close()
	part := strings.Repeat("d", 99) + "/"
	deep, tooDeep := strings.Repeat(part, 100), strings.Repeat(part, 170) // 10,000 and 17,000 bytes
	must(t, errors.Join(root.MkdirAll(tooDeep, 0o755), root.WriteFile(deep+"x", make([]byte, 500*kib), 0o644),
		root.Chtimes(deep+"x", time.Time{}, time.Now().Add(-day)), root.WriteFile(tooDeep+"y", nil, 0o644)))
	b.start().awaitAlert(event.FilesSkipped, "a", "too long")
	must(t, root.RemoveAll(deep+part))
	if r := b.free(3500 * kib); r.Files != 1 || string(r.Deleted[0].Path) != b.path("a/logs")+"/"+deep+"x" {
		t.Fatalf("reclaimed %d files", r.Files)
	}
	if entries, err := os.ReadDir(b.path("a/logs")); err != nil || len(entries) != 1 {
		t.Errorf("%d entries are left (%v)", len(entries), err)
	}
	b.awaitNoAlert(event.Polling, "a")
}

func TestNothingOutsideTheVatIsTouched(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultOneVat).mark()
	b.allocate(t, "outside", 3, 100*kib)
	b.allocate(t, "a/logs/swapped", 3, 100*kib)
	b.write("a/unmanaged/x", kib, 9*day)
	must(t, errors.Join(os.Symlink(b.path("outside"), b.path("a/logs/dir")), os.Symlink(b.path("outside/000"), b.path("a/logs/file")),
		os.Symlink("../unmanaged", b.path("a/logs/inside")), os.Symlink(".", b.path("a/logs/loop")),
		os.Symlink(b.path("outside"), b.path("a/gold")), unix.Mkfifo(b.path("a/logs/fifo"), 0o644)))
	b.start()
	// The very files that the index has, now reached through a link.
	must(t, errors.Join(os.Rename(b.path("a/logs/swapped"), b.path("outside/moved")), os.Symlink(b.path("outside/moved"), b.path("a/logs/swapped"))))

	for _, name := range []string{"dir/000", "file", "inside/x", "fifo", "swapped/000", "../unmanaged/x", "../../outside/000"} {
		if _, err := b.Get(b.ctx, api.GetRequest{Class: "logs", Name: name}); err == nil {
			t.Errorf("read %s", name)
		}
		if _, err := b.Hold(b.ctx, api.HoldRequest{Path: api.Path("logs/" + name)}); err == nil {
			t.Errorf("held %s", name)
		}
	}
	for _, name := range []string{"logs/dir/new", "logs/inside/new", "logs/file", "logs/fifo", "logs/../../outside/new", "gold/new"} {
		class, name, _ := strings.Cut(name, "/")
		if _, err := b.putZeros(class, name, kib); err == nil {
			t.Errorf("stored %s", name)
		}
		if placed, err := b.Place(b.ctx, api.PlaceRequest{Class: class, Subdir: name}); err == nil {
			t.Errorf("placed %+v", placed)
		}
	}
	if r := b.free(1000 * kib); r.Files != 0 || b.vat("a").Files != 1 || !b.exists("a/logs/fifo") || !b.exists("a/logs/file") {
		t.Errorf("reclaimed %+v from %+v", r, b.vat("a"))
	}
	b.wantFiles("outside", "000", "001", "002", "moved/000", "moved/001", "moved/002")
}

func TestNestedMountsAndDevicesAreNotPartOfTheVat(t *testing.T) {
	disktest.AsRoot(t, nil, func() {
		b := newBench(t, faultOneVat).mark()
		b.allocate(t, "outside", 2, 100*kib)
		disktest.Tmpfs(t, b.path("a/logs/other"), "size=1m")
		b.allocate(t, "a/logs/other", 2, 100*kib)
		b.allocate(t, "a/logs/covered", 2, 100*kib)
		must(t, unix.Mknod(b.path("a/logs/null"), unix.S_IFCHR|0o600, int(unix.Mkdev(1, 3))))
		b.start()
		disktest.Bind(t, b.path("outside"), b.path("a/logs/covered")) // of the same file system
		_, err := b.putZeros("logs", "other/new", kib)
		wantError(t, err, api.CodeBadRequest, "not a plain directory")
		_, err = b.Get(b.ctx, api.GetRequest{Class: "logs", Name: "null"})
		wantError(t, err, api.CodeNotFound, "")
		if r := b.free(1000 * kib); r.Files != 0 || !b.exists("a/logs/null") {
			t.Errorf("reclaimed %+v", r)
		}
		b.wantFiles("a/logs", "covered/000", "covered/001", "other/000", "other/001")
		b.stop()
	})
}

func TestEmptiedDirectoriesArePruned(t *testing.T) {
	t.Parallel()
	b := newBench(t, `reservation_ttl = "1s"`+faultOneVat).mark()
	for _, dir := range []string{"logs/2020/01/01", "logs/handed/out", "gold"} {
		b.write("a/"+dir+"/x", kib, day)
	}
	must(t, os.Mkdir(b.path("a/logs/made-empty"), 0o755))
	_, err := b.start().Place(b.ctx, api.PlaceRequest{Class: "logs", Subdir: "handed/out"})
	must(t, err)
	b.free(1000 * kib)
	for dir, want := range map[string]bool{"logs/2020/01": false, "logs/2020": true, "logs/handed/out": true, "logs/made-empty": true, "gold": true} {
		if b.exists("a/"+dir) != want {
			t.Errorf("%s exists: %v", dir, !want)
		}
	}
	eventually(t, "the writer's time is up", func() bool { return !b.exists("a/logs/handed/out") })
	if placed, err := b.Place(b.ctx, api.PlaceRequest{Class: "logs", Subdir: "handed/out"}); err != nil || !b.exists("a/logs/handed/out") {
		t.Errorf("placed %+v, %v", placed, err)
	}
}

func TestNewVatFillsFasterWithinItsLimit(t *testing.T) {
	t.Parallel()
	for name, limit := range map[string]string{"unlimited": "", "limited": `write_limit = "10KB/s"`} {
		t.Run(name, func(t *testing.T) {
			const size = `capacity = "8MiB"`
			b := newBench(t, faultVat("a", size)+faultVat("b", size)+faultClasses).mark()
			b.allocate(t, "a/logs", 78, 100*kib)
			b.allocate(t, "b/logs", 78, 100*kib)
			b.start().text += faultVat("new", size, limit)
			must(t, b.mark().reload("", ""))
			b.node.planner.Traffic.Add("logs", epochs.Flow{Written: 4 * mib})
			plan, err := b.RunEpoch(b.ctx)
			must(t, err)
			share := plan.Shares["logs"]["new"]
			if t.Logf("the shares are %v", plan.Shares["logs"]); limit == "" && share < 0.5 || limit != "" && (share <= 0 || share > 0.3) {
				t.Error("that is not the new vat's due")
			}

			const burst = 60
			placed := make(chan string)
			for range burst {
				go func() {
					p, _ := b.Place(b.ctx, api.PlaceRequest{Class: "logs", Size: 4 * kib}) // a failure counts for no vat
					placed <- p.Vat
				}()
			}
			got := map[string]float64{}
			for range burst {
				got[<-placed]++
			}
			for vat, share := range plan.Shares["logs"] {
				if math.Abs(got[vat]-share*burst) > 2 {
					t.Errorf("the burst went to %v", got)
				}
			}
		})
	}
}

func TestOverlongNamesAreRefusedBeforeAnyDataIsSent(t *testing.T) {
	t.Parallel()
	b := startBench(t, faultOneVat)
	longest := strings.Repeat(strings.Repeat("\xff", 199)+"/", 19) + strings.Repeat("x", 195) // 4,000 bytes with "logs/"
	_, err := b.putZeros("logs", longest, kib)
	must(t, err)
	for name, limit := range map[string]string{longest + "x": "4000 bytes", strings.Repeat("x", 256): "255 bytes"} {
		_, err := b.Put(b.ctx, api.PutRequest{Class: "logs", Name: name}, iotest.ErrReader(errors.New("it was read")))
		wantError(t, err, api.CodeBadRequest, limit)
		_, err = b.Hold(b.ctx, api.HoldRequest{Path: api.Path("logs/" + name)})
		wantError(t, err, api.CodeBadRequest, limit)
	}
}
