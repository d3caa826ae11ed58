package daemon

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/store"
)

const dirsConfig = `[[vat]]
name = "a"
path = "$DIR/a"
capacity = "2MiB"
headroom = "64KiB"
[[class]]
name = "clips"
match = ["site/rec/**"]
curve = { points = [["0s", 90], ["100d", 1]] }
`

// dirsFree is what directories may take of that headroom.
const dirsFree = 16 * kib

// onExt4 runs body on a bench whose vat is on a file system where each directory takes a block.
func onExt4(t *testing.T, body func(b *bench)) {
	disktest.AsRoot(t, []string{"mkfs.ext4"}, func() {
		b := newBench(t, dirsConfig)
		disktest.NewImage(t, "ext4", 32*mib, "-b", "4096").Mount(b.path("a"))
		body(b.mark())
	})
}

// diskUse adds up the blocks of a tree but for vatd's own, and lists its directories.
func (b *bench) diskUse(top string) (bytes int64, dirs []string) {
	must(b.t, filepath.Walk(b.path(top), func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		} else if info.Name() == ".vatd" || info.Name() == "lost+found" {
			return fs.SkipDir
		} else if info.IsDir() {
			dirs = append(dirs, path)
		}
		bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		return nil
	}))
	return bytes, dirs
}

func pathsOfDecisions(decisions []api.Decision) (paths []string) {
	for _, d := range decisions {
		paths = append(paths, string(d.Path))
	}
	slices.Sort(paths)
	return paths
}

func TestRemovedDirectoriesAreThosePreviewedAndLogged(t *testing.T) {
	t.Parallel()
	b, random := newBench(t, dirsConfig).mark(), rand.New(rand.NewPCG(1, 2))
	for i := range 80 {
		path := fmt.Sprintf("a/%s/cam%d", []string{"clips", "site/rec"}[i%2], random.IntN(3))
		for range random.IntN(4) {
			path += fmt.Sprint("/", random.IntN(3))
		}
		b.write(fmt.Sprint(path, "/f", i), 4*kib, time.Duration(i+1)*time.Hour)
	}
	b.write("a/clips/quiet/day/f", 4*kib, 20*day)
	b.write("a/site/rec/quiet/day/f", 4*kib, 20*day)
	b.write("a/clips/quiet/linked/f", 4*kib, 20*day)
	must(t, os.Symlink("f", b.path("a/clips/quiet/linked/latest")))
	_, before := b.diskUse("a")
	s := b.start().vat("a")
	req := api.ReclaimRequest{Free: s.CapacityBytes - s.HeadroomBytes - s.UsedBytes/2, DryRun: true}
	preview, err := b.Reclaim(b.ctx, req)
	must(t, err)
	req.DryRun = false
	done, err := b.Reclaim(b.ctx, req)
	must(t, err)
	logged, err := b.Decisions(b.ctx, api.DecisionsRequest{Action: api.ActionPruned, Limit: 1000})
	must(t, err)

	gone := slices.DeleteFunc(before, func(dir string) bool { return b.exists(dir[len(b.dir):]) })
	slices.Sort(gone)
	for what, decisions := range map[string][]api.Decision{"previewed": preview.Pruned, "reported": done.Pruned, "logged": logged.Decisions} {
		if got := pathsOfDecisions(decisions); !slices.Equal(got, gone) {
			t.Errorf("%s %q, but gone are %q", what, got, gone)
		}
	}
	for dir, want := range map[string]bool{"clips/quiet": true, "clips/quiet/day": false, "clips/quiet/linked": true, "site/rec/quiet": true, "site/rec/quiet/day": false} {
		if b.exists("a/"+dir) != want {
			t.Errorf("%s exists: %v", dir, !want)
		}
	}
	files, err := b.Decisions(b.ctx, api.DecisionsRequest{Limit: 1000})
	if err != nil || !slices.Equal(pathsOfDecisions(files.Decisions), pathsOfDecisions(preview.Deleted)) {
		t.Errorf("the plain log has %d entries for %d files (%v)", len(files.Decisions), preview.Files, err)
	}
	why, err := b.Explain(b.ctx, api.PathRequest{Path: api.Path(b.path("a/clips/quiet/day"))})
	if err != nil || why.Decision == nil || why.Decision.Action != api.ActionPruned {
		t.Errorf("explained as %+v, %v", why, err)
	}
}

func TestDirectoriesCountAgainstCapacity(t *testing.T) {
	onExt4(t, func(b *bench) {
		const room = 2*mib - 64*kib + dirsFree
		wantFull := func(when string) {
			t.Helper()
			b.reclaim()
			if used, _ := b.diskUse("a"); used > room || used <= room-8*kib || used != b.vat("a").UsedBytes+dirsFree {
				t.Fatalf("%s, the disk has %d and the status %d, in a room of %d", when, used, b.vat("a").UsedBytes, room)
			}
		}
		b.write("a/clips/door/first", 100, 50*day)
		for i := range 600 {
			b.write(fmt.Sprintf("a/clips/door/event%d/data", i), 100, day-time.Duration(i)*time.Second)
		}
		b.start()
		wantFull("after the first pass")
		kept := b.files("a")
		b.restart()
		must(t, os.Rename(b.path("a/clips/door"), b.path("a/clips/gate")))
		_, err := b.Rescan(b.ctx, api.RescanRequest{})
		must(t, err)
		wantFull("after a restart and a rename")
		if left := b.files("a"); len(left) != len(kept) {
			t.Errorf("they cost %d files", len(kept)-len(left))
		}
		// So many are no cameras, and keep_dirs must not let them fill the vat.
		for i := range 600 {
			b.write(fmt.Sprintf("a/clips/event%d/data", i), 100, time.Hour-time.Duration(i)*time.Second)
		}
		b.reclaim()
		if used, _ := b.diskUse("a"); used > room || len(b.files("a")) < 200 {
			t.Errorf("the vat has %d bytes in %d files", used, len(b.files("a")))
		}
	})
}

func TestEmptyDirectoriesCrowdAVatAndDoNotEmptyIt(t *testing.T) {
	onExt4(t, func(b *bench) {
		for i := range 600 {
			must(t, os.MkdirAll(b.path(fmt.Sprint("a/other/", i)), 0o755))
		}
		for i := range 150 {
			b.write(fmt.Sprint("a/clips/", i), kib, day)
		}
		b.start().awaitState("a", api.StateCrowded)
		b.reclaim()
		if left := len(b.files("a")); left != 150 {
			t.Errorf("%d clips were deleted in vain", 150-left)
		}
	})
}

func TestAnUpgradeDeletesNothingForDirectories(t *testing.T) {
	onExt4(t, func(b *bench) {
		b.start().stop()
		// This is all that a release which counted only files kept.
		type released struct {
			Marker string `json:"marker"`
			Terms  string `json:"terms"`
		}
		s, err := store.Open(b.path("state"))
		must(t, err)
		table := store.NewTable[released](s, "vats")
		state, _, err := table.Get("a")
		must(t, err)
		must(t, table.Put("a", state))
		must(t, s.Close())
		const events = 124 // of 16 KiB, which fill the room
		for i := range events {
			b.write(fmt.Sprintf("a/clips/door/%d/data", i), 16*kib, day)
		}
		for range 2 {
			b.start().reclaim()
			if left, exempt := len(b.files("a")), b.vat("a").ExemptBytes; left != events || exempt != (events+3)*4*kib-dirsFree {
				t.Fatalf("%d files are left, and %d bytes exempt", left, exempt)
			}
			b.stop()
		}
		must(t, b.start().Confirm(b.ctx, api.ConfirmRequest{Vat: "a"}))
		b.reclaim()
		if left := len(b.files("a")); left != (2*mib-64*kib+dirsFree-3*4*kib)/(20*kib) {
			t.Errorf("%d files are left once the directories count", left)
		}
	})
}

func TestABundlesDirectoriesCountAsFreed(t *testing.T) {
	onExt4(t, func(b *bench) {
		b.text += `bundles = ["clips/*/*/*"]`
		for i := range 300 {
			b.write(fmt.Sprintf("a/clips/door/%d/event/parts/data", i), 100, day-time.Duration(i)*time.Second)
		}
		b.start().reclaim()
		if left := len(b.files("a")); left != (2*mib-64*kib+dirsFree-4*4*kib)/(4*4*kib) {
			t.Errorf("%d bundles are left", left)
		}
	})
}
