package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/vat"
)

var faultTwoVats = faultVat("a", faultTenFiles) + faultVat("b", `capacity = "10MiB"`) + faultClasses

func TestUnmountedDiskIsLeftAloneUntilItReturns(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.ext4"}, func() {
		b, disk := newBench(t, faultTwoVats), disktest.NewImage(t, "ext4", 16*mib)
		b.allocate(t, "a/logs", 20, 100*kib) // under the mount point, and far over the capacity
		disk.Mount(b.path("a"))
		b.mark().fill("a/logs", 5)
		b.start().holdPath("logs/0")

		disktest.Unmount(t, b.path("a"))
		for range 2 {
			b.awaitState("a", api.StateMissing)
			b.awaitAlert(event.VatClosed, "a", "mount the disk")
			b.wantOnlyWritesTo("b")
			b.reclaim()
			if b.wantCount("a", 20); b.vat("a").Files != 5 {
				t.Fatalf("it has forgotten its files: %+v", b.vat("a"))
			}
			b.restart()
		}
		disk.Mount(b.path("a"))
		b.awaitState("a", api.StateOK)
		b.awaitNoAlert(event.VatClosed, "a")
		if s := b.vat("a"); s.Files != 5 || s.HeldBytes < 100*kib {
			t.Errorf("it came back as %+v", s)
		}
	})
}

func TestDiskRemountedBetweenTwoLooksIsWatchedAgain(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.ext4"}, func() {
		b, disk := newBench(t, faultTwoVats), disktest.NewImage(t, "ext4", 16*mib)
		disk.Mount(b.path("a"))
		b.mark().fill("a/logs", 1)
		b.start()
		for i := range int64(3) {
			disktest.Unmount(t, b.path("a"))
			disk.Mount(b.path("a"))
			b.write(fmt.Sprint("a/logs/new", i), kib, 0)
			b.awaitIndexed("a", 2+i)
		}
	})
}

func TestVatReplacedByItsCopyIsScannedAgain(t *testing.T) {
	t.Parallel()
	b := startBench(t, faultTwoVats)
	must(t, os.CopyFS(b.path("copy"), os.DirFS(b.path("a"))))
	b.fill("copy/logs", 3)
	must(t, unix.Renameat2(unix.AT_FDCWD, b.path("copy"), unix.AT_FDCWD, b.path("a"), unix.RENAME_EXCHANGE))
	b.awaitIndexed("a", 3)
}

func TestAnotherDiskIsNotTouchedUntilConfirmed(t *testing.T) {
	disktest.AsUser(t, func() {
		b := startBench(t, faultTwoVats)
		for _, markedAs := range []string{"b", "a"} {
			disktest.Tmpfs(t, b.path("other"), "size=8m")
			_, err := vat.Mark(b.path("other"), markedAs)
			must(t, err)
			b.fill("other/logs", 15)
			disktest.Bind(t, b.path("other"), b.path("a"))
			b.awaitState("a", api.StateWrongDisk)
			b.wantOnlyWritesTo("b")
			b.reclaim()
			b.wantCount("a", 15)
			if err := b.Confirm(b.ctx, api.ConfirmRequest{Vat: "a"}); markedAs == "b" {
				wantError(t, err, api.CodeUnavailable, `marked as vat "b"`)
				disktest.Unmount(t, b.path("a"))
				disktest.Unmount(t, b.path("other"))
				b.awaitState("a", api.StateOK)
			} else {
				must(t, err)
			}
		}
		b.reclaim()
		b.wantCount("a", 10)
	})
}

func TestOneDirectoryUnderTwoNamesIsOneVat(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultTwoVats).mark()
	must(t, errors.Join(os.RemoveAll(b.path("a")), os.Symlink(b.path("b"), b.path("a"))))
	b.fill("b/logs", 15)
	b.start().awaitState("a", api.StateWrongDisk)
	b.reclaim()
	b.wantCount("b", 15)
	b.awaitState("b", api.StateOK)
	b.wantOnlyWritesTo("b")
}

func TestReadOnlyDiskIsClosed(t *testing.T) {
	for name, turn := range map[string]func(*testing.T, string){
		"remounted":      func(t *testing.T, dir string) { disktest.Remount(t, dir, unix.MS_RDONLY, "") },
		"after-an-error": disktest.Corrupt,
	} {
		t.Run(name, func(t *testing.T) {
			disktest.AsRoot(t, []string{"mkfs.ext4"}, func() {
				b, disk := newBench(t, faultTwoVats), disktest.NewImage(t, "ext4", 16*mib)
				disk.Mount(b.path("a"), "errors=remount-ro")
				b.mark().fill("a/logs", 5)
				b.start()
				b.syncDisk()
				turn(t, b.path("a"))
				b.awaitState("a", api.StateReadOnly)
				b.wantOnlyWritesTo("b")
				data, err := b.Get(b.ctx, api.GetRequest{Class: "logs", Name: "0"})
				must(t, err)
				must(t, data.Close())

				disktest.Unmount(t, b.path("a"))
				disk.Mount(b.path("a"))
				b.awaitState("a", api.StateOK)
			})
		})
	}
}

func TestDeadDiskIsNeitherFreeNorEmpty(t *testing.T) {
	check := func(b *bench, kill, revive func()) {
		b.mark().fill("a/logs", 5)
		before := b.start().vat("a")
		kill()
		_, _ = b.Rescan(b.ctx, api.RescanRequest{Vat: "a"}) // it fails one way or another
		b.awaitState("a", api.StateFailed)
		b.wantOnlyWritesTo("b")
		if s := b.vat("a"); s.Files != 5 || s.UsedBytes != before.UsedBytes || b.node.Health().Healthy {
			b.t.Errorf("it stands as %+v, with health %+v", s, b.node.Health())
		}
		disktest.Unmount(b.t.(*testing.T), b.path("a"))
		revive()
		b.awaitState("a", api.StateOK)
		b.wantCount("a", 5)
	}
	t.Run("EIO", func(t *testing.T) {
		disktest.AsRoot(t, []string{"mkfs.xfs", "xfs_io"}, func() {
			b, disk := newBench(t, faultTwoVats), disktest.NewImage(t, "xfs", 300*mib)
			disk.Mount(b.path("a"), "sync")
			check(b, func() { disktest.Kill(t, b.path("a")) }, func() { disk.Mount(b.path("a")) })
		})
	})
	t.Run("no-statfs", func(t *testing.T) {
		disktest.AsRoot(t, []string{"mergerfs"}, func() {
			b := newBench(t, faultTwoVats)
			server := disktest.Fuse(t, b.path("behind"), b.path("a"))
			check(b, func() { must(t, server.Kill()) }, func() { disktest.Fuse(t, b.path("behind"), b.path("a")) })
		})
	})
}

// wantUnhindered checks that a hung vat a holds up no writer for long, is noticed
// though only writers touch it, and keeps vat b from nothing.
func (b *bench) wantUnhindered() {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, 30*time.Second)
	defer cancel()
	was := b.ctx
	b.ctx = ctx
	defer func() { b.ctx = was }()
	for i := 0; b.alerted(event.VatStalled, "a") == ""; i++ {
		stored, err := b.putZeros("logs", fmt.Sprint("during", i), 100*kib)
		if must(b.t, err); stored.Vat != "b" {
			b.t.Fatalf("stored %+v", stored)
		}
		time.Sleep(20 * time.Millisecond) // the writer's pace
	}
	b.wantOnlyWritesTo("b")
	b.allocate(b.t.(*testing.T), "b/logs/more", 12, mib)
	if r := b.reclaim(); b.vat("b").UsedBytes > 10*mib || len(r.Problems) != 1 || !strings.Contains(r.Problems[0], "a is stalled") {
		b.t.Errorf("reclaimed %+v, and vat b is %+v", r.Problems, b.vat("b"))
	}
	if _, err := b.RunEpoch(b.ctx); err != nil || b.node.Health().Healthy || !b.node.Progressing() {
		b.t.Errorf("the epoch gave %v, health is %+v, progress %v", err, b.node.Health(), b.node.Progressing())
	}
}

func TestHungDiskHoldsUpNoOther(t *testing.T) {
	check := func(b *bench, hang func() (resume func())) {
		b.patience.Stall = time.Second
		b.mark().start()
		resume := hang()
		defer resume()
		b.wantUnhindered()
		resume()
		b.awaitState("a", api.StateOK)
		b.awaitNoAlert(event.VatStalled, "a")
		eventually(b.t, "the abandoned write has left nothing", func() bool {
			drafts, _ := os.ReadDir(b.path("a/.vatd/tmp"))
			return len(drafts) == 0 && b.vat("a").ReservedBytes == 0
		})
	}
	both := faultVat("a", `capacity = "10MiB"`) + faultVat("b", `capacity = "10MiB"`) + faultClasses
	t.Run("frozen", func(t *testing.T) {
		disktest.AsRoot(t, []string{"mkfs.ext4", "fsfreeze"}, func() {
			b := newBench(t, both)
			disktest.NewImage(t, "ext4", 32*mib).Mount(b.path("a"))
			check(b, func() func() { return disktest.Freeze(t, b.path("a")) })
		})
	})
	t.Run("stopped-server", func(t *testing.T) {
		disktest.AsRoot(t, []string{"mergerfs"}, func() {
			b := newBench(t, both)
			server := disktest.Fuse(t, b.path("behind"), b.path("a"))
			check(b, func() func() {
				must(t, server.Signal(syscall.SIGSTOP))
				must(t, unix.Waitid(unix.P_PID, server.Pid, &unix.Siginfo{}, unix.WSTOPPED, nil))
				return func() { must(t, server.Signal(syscall.SIGCONT)) }
			})
		})
	})
}

func TestStuckDeletingTurnsHealthBadAndAllowsAStop(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.ext4", "fsfreeze"}, func() {
		b := newBench(t, faultVat("a")+faultClasses+`max_age = "1d"`)
		b.patience.Stall, b.patience.Free = 500*time.Millisecond, 500*time.Millisecond
		disktest.NewImage(t, "ext4", 16*mib).Mount(b.path("a"))
		b.mark().write("a/logs/x", kib, day-30*time.Minute)
		b.start()
		thaw := disktest.Freeze(t, b.path("a"))
		b.skew.Store(int64(40 * time.Minute))
		b.awaitState("a", api.StateStalled)
		if health, err := b.Health(b.ctx); health.Healthy || b.node.Progressing() {
			t.Errorf("health is %+v (%v), progress %v", health, err, b.node.Progressing())
		}
		b.wantRefused("logs", kib, "stalled")
		b.stop()
		thaw()
		eventually(t, "the unlink has gone through", func() bool { return !b.exists("a/logs/x") })
		if e, err := b.start().Explain(b.ctx, api.PathRequest{Path: "logs/x"}); err != nil || e.Decision == nil {
			t.Errorf("the deletion is explained as %+v, %v", e, err)
		}
	})
}

func TestImmutableFilesAreSkippedAndReported(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.ext4", "chattr"}, func() {
		b := newBench(t, faultVat("a", faultTenFiles)+faultClasses)
		disktest.NewImage(t, "ext4", 16*mib, "-b", "4096").Mount(b.path("a"))
		b.mark().fill("a/logs", 11)
		b.write("a/logs/locked/x", 100*kib, 99*day)
		b.write("a/logs/appended/x", 100*kib, 98*day)
		disktest.Run(t, "chattr", "+i", b.path("a/logs/0"), b.path("a/logs/locked"))
		disktest.Run(t, "chattr", "+a", b.path("a/logs/appended"))
		b.start().reclaim()
		b.wantFiles("a/logs", "0", "4", "5", "6", "7", "8", "9", "10", "locked/x", "appended/x")
		b.awaitAlert(event.FilesSkipped, "a", `3 files or directories cannot be read or deleted, such as "logs/0" (it is immutable`)
		b.awaitState("a", api.StateOK)

		disktest.Run(t, "chattr", "-R", "-ia", b.path("a/logs"))
		_, err := b.Rescan(b.ctx, api.RescanRequest{})
		must(t, err)
		b.awaitNoAlert(event.FilesSkipped, "a")
		b.free(300 * kib)
		b.wantFiles("a/logs", "4", "5", "6", "7", "8", "9", "10")
	})
}

func TestVatThatRefusesWritesIsAvoidedAndKeepsItsFiles(t *testing.T) {
	disktest.AsRoot(t, []string{"mergerfs"}, func() {
		b := newBench(t, faultVat("a", faultTenFiles)+faultVat("b", `capacity = "400KiB"`)+faultClasses)
		b.patience.Avoid = 1500 * time.Millisecond
		disktest.Fuse(t, b.path("behind"), b.path("a"))
		b.mark().fill("a/logs", 5)
		b.start()
		// mergerfs now answers ENOSPC to whoever makes a file, and statfs still shows room.
		setFloor := func(size string) {
			must(t, unix.Setxattr(b.path("a/.mergerfs"), "user.mergerfs.minfreespace", []byte(size), 0))
		}
		setFloor("1000000G")
		for i := 0; b.vat("a").State != api.StateAvoided; i++ {
			if stored, err := b.putZeros("gold", fmt.Sprint(i), 4*kib); err != nil || stored.Vat != "b" {
				t.Fatalf("stored %+v, %v", stored, err)
			}
		}
		b.wantRefused("gold", 900*kib, "no space left on device")
		b.wantCount("a", 5)
		setFloor("0")
		b.awaitState("a", api.StateOK)
		if stored, err := b.putZeros("gold", "large", 450*kib); err != nil || stored.Vat != "a" {
			t.Errorf("stored %+v, %v", stored, err)
		}
	})
}

func TestWriterReportsAFailedWrite(t *testing.T) {
	t.Parallel()
	b := newBench(t, faultTwoVats).mark()
	b.fill("a/logs", 10)
	must(t, b.start().ReportFailure(b.ctx, api.FailureReport{Vat: "a", Reason: "input/output error"}))
	b.wantOnlyWritesTo("b")
	b.awaitAlert(event.VatAvoided, "a", "input/output error")
	b.reclaim()
	b.wantCount("a", 10)
}
