package daemon

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

// sharedDisk has the vats a and b on a file system that holds 36 files of 100 KiB before they delete.
func sharedDisk(t *testing.T) *bench {
	t.Helper()
	vats := strings.ReplaceAll(faultVat("a", `headroom = "400KiB"`)+faultVat("b", `headroom = "400KiB"`), "$DIR/", "$DIR/disk/")
	b := newBench(t, vats+goldAndTin[strings.Index(goldAndTin, "[[class]]"):])
	b.patience.Free = 500 * time.Millisecond
	disktest.Tmpfs(t, b.path("disk"), "size=4060k")
	return b.mark()
}

func TestAnOverwriteDoesNotWaitForItsOwnOldVersion(t *testing.T) {
	disktest.AsUser(t, func() {
		b := sharedDisk(t)
		b.write("disk/a/tin/old", 1000*kib, 90*day)
		b.fill("disk/b/tin", 26)
		_, err := b.start().Put(b.ctx, api.PutRequest{Class: "tin", Name: "old", Overwrite: true, Size: 800 * kib}, io.LimitReader(faultZeros{}, 800*kib))
		must(t, err)
	})
}

func TestANeighboursDearerFilesAreNoRoom(t *testing.T) {
	disktest.AsUser(t, func() {
		b := sharedDisk(t)
		b.fill("disk/a/tin", 4)
		b.fill("disk/b/gold", 32)
		b.text = strings.Replace(b.text, `name = "tin"`, "name = \"tin\"\nvats = [\"a\"]", 1)
		b.start().settle()
		b.wantRefused("tin", 1000*kib, "would have to delete data worth")
		b.reclaim()
		b.wantCount("disk/a/tin", 4)
	})
}

func TestFreeingOneVatEndsThoughItsNeighbourIsCheaper(t *testing.T) {
	disktest.AsUser(t, func() {
		for vat, left := range map[string]int{"a": 18, "": 13} {
			b := sharedDisk(t)
			b.fill("disk/a/gold", 18)
			b.fill("disk/b/tin", 18)
			b.start()
			ctx, cancel := context.WithTimeout(b.ctx, 5*time.Second)
			out, err := b.Reclaim(ctx, api.ReclaimRequest{Vat: vat, Free: 500 * kib})
			cancel()
			must(t, err)
			b.wantCount("disk/a/gold", 18)
			b.wantCount("disk/b/tin", left)
			if told := strings.Contains(fmt.Sprint(out.Problems), "on another vat"); told != (vat == "a") {
				t.Errorf("freeing %q gave the problems %q", vat, out.Problems)
			}
		}
	})
}

func TestAVatDoesNotPayForANeighbourThatWaitsForAYes(t *testing.T) {
	disktest.AsUser(t, func() {
		b := sharedDisk(t)
		b.fill("disk/a/gold", 18)
		b.fill("disk/b/tin", 18)
		b.start().settle()
		must(t, b.reload(`name = "tin"`, "name = \"tin\"\nmax_age = \"90m\""))
		b.awaitState("b", api.StateNeedsConfirm)
		b.write("disk/a/gold/new", 300*kib, 0)
		b.reclaim()
		b.wantRefused("gold", 500*kib, "which has cheaper data")
		b.wantCount("disk/a/gold", 19)
	})
}

func TestAVatDoesNotPayForANeighbourThatIsBeingScanned(t *testing.T) {
	disktest.AsUser(t, func() {
		b := sharedDisk(t)
		b.fill("disk/a/gold", 18)
		b.fill("disk/b/tin", 21)
		for i := range 20_000 {
			must(t, os.WriteFile(b.path(fmt.Sprint("disk/b/", i)), nil, 0o644))
		}
		b.start().reclaim()
		b.wantCount("disk/a/gold", 18)
	})
}

func TestANeighboursRunawayOpenFileIsLikeForeignData(t *testing.T) {
	disktest.AsUser(t, func() {
		b := sharedDisk(t)
		b.text = strings.Replace(b.text, `name = "a"`, "name = \"a\"\ncapacity = \"4000KiB\"", 1)
		b.fill("disk/a/gold", 36)
		b.write("disk/b/tin/log", 0, 0)
		log, err := os.OpenFile(b.path("disk/b/tin/log"), os.O_WRONLY, 0)
		must(t, err)
		defer log.Close()
		b.start()
		for range 36 {
			_, err = log.Write(make([]byte, 100*kib))
			must(t, err)
			b.reclaim()
		}
		if left := len(b.files("disk/a/gold")); left < 3 {
			t.Errorf("%d files are left, where a tenth must stay", left)
		}
		b.awaitAlert(event.OpenFiles, "a", "tin/log")
	})
}
