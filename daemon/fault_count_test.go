package daemon

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

func TestCountsAllocatedBlocksAndEachInodeOnce(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a", faultTenFiles)+faultClasses)
		disktest.Tmpfs(t, b.path("a"), "size=8m,huge=never")
		b.mark().start()
		b.write("a/logs/sparse", 4*kib, 0)
		must(t, os.Truncate(b.path("a/logs/sparse"), 1<<40))
		b.write("a/logs/preallocated", 0, 0)
		file, err := os.OpenFile(b.path("a/logs/preallocated"), os.O_WRONLY, 0)
		must(t, err)
		must(t, errors.Join(unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, 0, 296*kib), file.Close()))
		b.write("a/logs/one", 400*kib, 9*day)
		b.settle()
		b.link("a/logs/one", "a/logs/two")
		b.link("a/logs/one", "a/logs/d/three")
		b.write("a/logs/later", 100*kib, day)
		if b.reclaim(); b.vat("a").UsedBytes != 800*kib || b.vat("a").Files != 6 {
			t.Fatalf("it stands as %+v", b.vat("a"))
		}
		if r := b.free(300 * kib); r.Files != 3 || r.Bytes != 400*kib {
			t.Errorf("reclaimed %+v", r)
		}
		b.wantFiles("a/logs", "later", "preallocated", "sparse")
	})
}

func TestLinkFromOutsideIsNotCountedAsFreed(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a", `headroom = "200KiB"`)+faultClasses)
		disktest.Tmpfs(t, b.path("a"), "size=1204k")
		b.mark().fill("a/logs", 10)
		b.start().link("a/logs/0", "a/.vatd/backup") // which sends no event
		b.free(200 * kib)
		b.wantFiles("a/logs", "0", "3", "4", "5", "6", "7", "8", "9")
		if free := disktest.Available(t, b.path("a")); free != 400*kib {
			t.Errorf("%d bytes are free", free)
		}
	})
}

func TestCompressedFilesAreDeletedUntilThereIsRoom(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.btrfs"}, func() {
		b := faultDisk(t, "btrfs", faultVat("a", `headroom = "16MiB"`)+faultClasses, "compress-force=zstd:1")
		b.patience.Free = 300 * time.Millisecond
		for i := range 160 {
			b.write(fmt.Sprint("a/logs/", i), mib, time.Duration(200-i)*day) // each takes a 32nd of that
		}
		b.syncDisk()
		disktest.Allocate(t, b.path("a/other"), disktest.Available(t, b.path("a"))-24*mib)
		b.start()
		b.syncDisk()
		disktest.Allocate(t, b.path("a/more"), disktest.Available(t, b.path("a"))-15*mib)
		eventually(t, "the headroom is free", func() bool {
			if s := b.vat("a"); s.State != api.StateOK {
				t.Fatalf("it stands as %+v", s)
			}
			return disktest.Available(t, b.path("a")) >= 16*mib
		})
		if left := len(b.files("a/logs")); left < 100 {
			t.Errorf("only %d files are left", left)
		}
	})
}

func TestDeletesForInodes(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a")+faultClasses)
		disktest.Tmpfs(t, b.path("a"), "size=64m,nr_inodes=200")
		b.mark().allocate(t, "a/logs", 194, 1)
		must(t, os.WriteFile(b.path("a/last-inode"), nil, 0o644))
		b.start().reclaim()
		b.wantCount("a/logs", 185)
		for i := range 100 {
			_, err := b.putZeros("gold", fmt.Sprint(i), 1)
			must(t, err)
		}
		b.reclaim()
		if logs := b.files("a/logs"); len(logs) < 83 || len(logs) > 84 || logs[len(logs)-1] != "a/logs/193" {
			t.Errorf("%d logs are left: %q", len(logs), logs)
		}
		if e, err := b.Explain(b.ctx, api.PathRequest{Path: "logs/000"}); err != nil || !strings.Contains(e.Decision.Reason, "inodes") {
			t.Errorf("explained as %+v, %v", e, err)
		}
	})
}

func TestInodesThatComeBackLateAreDeletedForOnce(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.xfs"}, func() {
		b := newBench(t, faultVat("a")+faultClasses)
		disktest.NewImage(t, "xfs", 300*mib, "-i", "maxpct=1,size=2048").Mount(b.path("a"))
		b.mark().write("a/logs/first", 0, day)
		files := int64(0)
		for unix.Mknod(b.path(fmt.Sprint("a/logs/", files)), 0o644, 0) == nil {
			files++
		}
		b.start()
		for range 3 {
			b.reclaim()
		}
		if s := b.vat("a"); s.DeletedFiles < files*4/100 || s.DeletedFiles > files*6/100 || s.State != api.StateOK {
			t.Errorf("of %d files: %+v", files, s)
		}
	})
}

func TestHeldAndYoungFilesAreKeptAndWritersRefused(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultVat("a", faultTenFiles)+faultClasses+`min_age = "1h"`)
	b.fill("a/logs/kept", 6)
	b.mark().start().holdPath("logs/kept")
	for i := range 5 {
		b.write(fmt.Sprint("a/logs/young", i), 100*kib, time.Minute)
	}
	b.awaitState("a", api.StateFull)
	b.awaitAlert(event.VatFull, "a", "100 KiB short")
	b.wantRefused("gold", 0, "held")
	_, err := b.putZeros("gold", "x", 4*kib)
	wantError(t, err, api.CodeRefused, "min_age")
	if b.wantCount("a", 11); b.vat("a").ShortfallBytes != 100*kib || b.reclaim().ShortfallBytes != 100*kib {
		t.Errorf("it stands as %+v", b.vat("a"))
	}
	_, err = b.Release(b.ctx, api.PathRequest{Path: "logs/kept"})
	must(t, err)
	b.awaitState("a", api.StateOK)
	b.wantCount("a", 10)
}
