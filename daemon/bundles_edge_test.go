package daemon

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
)

// wholeDiskBundles is a vat with no capacity.
const wholeDiskBundles = "confirm_above = \"100%\"\n[[vat]]\nname = \"v\"\npath = \"$DIR/v\"\nheadroom = \"1MiB\"\n" + bundleClass

func TestBundlesGoFromADiskWithNoFreeBlock(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.ext4"}, func() {
		b := newBench(t, wholeDiskBundles)
		disktest.NewImage(t, "ext4", 16*mib, "-m", "0", "-b", "4096").Mount(b.path("v"))
		const bundles = 200
		name := func(i int) string { return fmt.Sprintf("v/c/b/%03d%s/data", i, strings.Repeat("x", 150)) } // few fit in a directory's block
		for i := range bundles {
			b.write(name(i), 16*kib, time.Duration(900-i)*time.Hour)
		}
		b.mark().start().stop()
		disktest.Fill(t, b.path("v/c/newest"))
		for i := 0; os.Mkdir(b.path(fmt.Sprint("v/last", i)), 0o755) == nil; i++ {
		}
		b.start().reclaim()
		left := b.files("v/c/b")
		if disktest.Available(t, b.path("v")) < mib || len(left) == 0 || left[0] != name(bundles-len(left)) || !b.exists("v/c/newest") {
			t.Errorf("%d bytes are free, and %d bundles left, which should be the newest", disktest.Available(t, b.path("v")), len(left))
		}
	})
}

func TestBundleThatHasLostItsOtherLinksGoesInItsTurn(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, wholeDiskBundles)
		disktest.Tmpfs(t, b.path("v"), "size=4m")
		for i := range 2 {
			b.write(fmt.Sprintf("v/c/b/%d/data", i), mib, time.Duration(900-i)*time.Hour)
		}
		must(t, os.Link(b.path("v/c/b/0/data"), b.path("v/.snapshot")))
		b.mark().start()
		must(t, os.Remove(b.path("v/.snapshot")))
		b.settle()
		_, err := b.Reclaim(b.ctx, api.ReclaimRequest{Vat: "v", Free: 1500 * kib})
		must(t, err)
		if got := b.filesOn("v"); !slices.Equal(got, []string{"c/b/1/data"}) {
			t.Errorf("the vat has %q", got)
		}
	})
}

func TestACapTakesItsOldestThoughABackupLinksToThem(t *testing.T) {
	for _, keys := range []string{"", `bundles = ["video/*"]`} {
		b := sizedBench(t, 64, "max_size = \"32KiB\"\n"+keys, "", "a")
		b.series("video/old", 20, 1, "a")
		b.series("video/middle", 15, 1, "a")
		must(t, os.Link(b.path("a/video/old/020"), b.path("backup")))
		b.start().series("video/new", 10, 1, "a")
		b.wantAges("video", 10, 15)
	}
}

func TestBundleAcrossTheEdgeOfAFloorIsTheFirstToYield(t *testing.T) {
	b := sizedBench(t, 6, "min_size = \"96KiB\"\nbundles = [\"video/*\"]", "", "a")
	b.series("video/1", 30, 3, "a")
	b.series("video/2", 20, 3, "a")
	b.start().series("video/3", 10, 1, "a")
	b.wantAges("video", 10, 18, 19, 20)
}

func TestMainFileStaysWithASidecarThatIsNotYetIndexed(t *testing.T) {
	disktest.AsUser(t, func() {
		disktest.LimitInotify(t, "watches", 0)
		b := newBench(t, "poll_interval = \"1h\"\n"+bundleConfig("min_age = \"1h\"\n"))
		b.write("v/c/s/1.mp4", 4*kib, 999*time.Hour)
		b.write("v/c/s/2.mp4", 4*kib, 999*time.Hour)
		b.mark().start()
		b.write("v/c/s/1.jpg", 4*kib, 0)
		_, err := b.Reclaim(b.ctx, api.ReclaimRequest{Vat: "v", Free: 64<<20 - 128*kib})
		must(t, err)
		if got := b.filesOn("v"); !slices.Equal(got, []string{"c/s/1.jpg", "c/s/1.mp4"}) {
			t.Errorf("the vat has %q", got)
		}
	})
}
